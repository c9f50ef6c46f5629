//! Finds disks that would fail together, because they lie on one device. Looks at none of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::mount_table::{self, Mount};

/// Stacks of volumes are far shallower.
const MAX_DEPTH: usize = 8;

/// Takes each disk with its mount point, and names those that share a device with one of `new`.
pub fn warnings(disks: &[(PathBuf, PathBuf)], new: &[PathBuf]) -> Vec<String> {
    let (mounts, mut sharing) =
        (mount_table::all().unwrap_or_default(), BTreeMap::<_, Vec<_>>::new());
    for (disk, mount_point) in disks {
        let mount = mounts.iter().rfind(|mount| mount.target == *mount_point);
        for device in mount.into_iter().flat_map(devices_of) {
            sharing.entry(device).or_default().push(disk);
        }
    }
    let is_news = |disks: &Vec<&PathBuf>| disks.len() > 1 && disks.iter().any(|d| new.contains(d));
    let groups = sharing.into_values().filter(is_news).unique();
    groups.map(|disks| warning(&disks)).collect()
}

pub fn warning(disks: &[impl Debug]) -> String {
    let disks = disks.iter().map(|disk| format!("{disk:?}")).join(", ");
    format!("{disks} share a device, and would fail together; give each disk its own")
}

fn devices_of(mount: &Mount) -> BTreeSet<PathBuf> {
    // btrfs gives each subvolume a number of its own, so the source says more.
    let source = mount.source.starts_with("/dev").then(|| fs::metadata(&mount.source).ok());
    let block = source.flatten().filter(|found| found.file_type().is_block_device());
    let number = block.map_or(mount.device.clone(), |found| {
        format!("{}:{}", rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()))
    });
    beneath(&Path::new("/sys/dev/block").join(number), MAX_DEPTH)
}

/// The whole devices under a partition or a volume, by their directories in sysfs.
fn beneath(node: &Path, depth: usize) -> BTreeSet<PathBuf> {
    let mut node = node.canonicalize().unwrap_or_else(|_| node.to_owned());
    if node.join("partition").exists() {
        node.pop();
    }
    let lower = fs::read_dir(node.join("slaves")).into_iter().flatten().flatten();
    let lower = lower.filter(|_| depth > 0).flat_map(|entry| beneath(&entry.path(), depth - 1));
    lower.chain([node.clone()]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_and_volumes_lead_to_their_device() {
        let scratch = tempfile::tempdir().unwrap();
        let sys = scratch.path().canonicalize().unwrap();
        for partition in ["sda/sda1", "sda/sda2", "sdb/sdb1"] {
            fs::create_dir_all(sys.join(partition)).unwrap();
            fs::write(sys.join(partition).join("partition"), "1").unwrap();
        }
        fs::create_dir_all(sys.join("dm-0/slaves")).unwrap();
        std::os::unix::fs::symlink("../../sda/sda2", sys.join("dm-0/slaves/sda2")).unwrap();
        let under = |node| beneath(&sys.join(node), MAX_DEPTH);
        assert_eq!(&under("dm-0") & &under("sda/sda1"), [sys.join("sda")].into());
        assert!(under("dm-0").is_disjoint(&under("sdb/sdb1")));
    }
}
