//! Finds the whole devices that a mount lies on. Looks at none of them.

use std::fs;

use super::mounts::Mount;
use crate::prelude::*;

/// Bounds the walk through stacked volumes. Real stacks are far shallower.
const MAX_DEPTH: usize = 8;

/// Mounts that have one of these in common would fail together.
pub fn of(mount: &Mount) -> BTreeSet<PathBuf> {
    // btrfs gives each subvolume a number of its own, so the source says more.
    let source = mount.source.starts_with("/dev").then(|| fs::metadata(&mount.source).ok());
    let block = source.flatten().filter(|found| found.file_type().is_block_device());
    let number = block.map_or(mount.device.clone(), |found| {
        format!("{}:{}", rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()))
    });
    beneath(&Path::new("/sys/dev/block").join(number), MAX_DEPTH)
}

/// Takes a directory in sysfs. Virtual devices claim to spin whatever they are, so only SATA, SAS
/// and USB disks are believed.
pub fn is_rotational(device: &Path) -> bool {
    device.file_name().is_some_and(|name| name.as_bytes().starts_with(b"sd"))
        && fs::read(device.join("queue/rotational")).is_ok_and(|flag| flag.starts_with(b"1"))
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

        for (device, flag, spins) in
            [("sda", "1\n", true), ("sdb", "0\n", false), ("vda", "1\n", false)]
        {
            fs::create_dir_all(sys.join(device).join("queue")).unwrap();
            fs::write(sys.join(device).join("queue/rotational"), flag).unwrap();
            assert_eq!(is_rotational(&sys.join(device)), spins, "{device}");
        }
    }
}
