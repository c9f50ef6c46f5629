//! The kernel's tables of mounts. Reading them asks no filesystem anything.

use std::fs;

use procfs_core::process::MountInfo;
use procfs_core::process::MountOptFields::{Master, Shared};
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};

use crate::prelude::*;

pub(super) const OWN_TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    /// No other mount of any namespace has it.
    id: i32,
    parent: i32,
    /// As `major:minor`. All mounts of one filesystem have the same.
    pub device: String,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    pub target: PathBuf,
    /// The group that its changes spread to, and the one that it gets changes from.
    shared: Option<u32>,
    master: Option<u32>,
    pub kind: String,
    pub source: PathBuf,
    /// Of an overlay, as it was given.
    pub upper_directory: Option<PathBuf>,
}

/// The mounts of this namespace. A mount that hides others comes after them.
pub fn here() -> io::Result<Vec<Mount>> {
    Ok(parse(&fs::read(OWN_TABLE)?))
}

/// The topmost mount at `target`.
pub fn at(target: &Path) -> io::Result<Option<Mount>> {
    Ok(here()?.into_iter().rfind(|mount| mount.target == target))
}

/// The mounts of every namespace that has a process which can be seen.
pub struct AllMounts(HashMap<i32, SeenMount>);

pub struct SeenMount {
    pub mount: Mount,
    /// A process of its namespace, unless that is ours.
    pub pid: Option<u32>,
}

impl AllMounts {
    pub fn read() -> Self {
        let pids = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let (mut all, mut namespaces) = (Self(HashMap::new()), HashSet::new());
        for pid in [None].into_iter().chain(pids.map(Some)) {
            let process = pid.map_or("/proc/self".into(), |pid: u32| format!("/proc/{pid}"));
            if fs::read_link(format!("{process}/ns/mnt"))
                .ok()
                .is_none_or(|ns| namespaces.insert(ns))
            {
                all.add(&fs::read(format!("{process}/mountinfo")).unwrap_or_default(), pid);
            }
        }
        all
    }

    fn add(&mut self, table: &[u8], pid: Option<u32>) {
        for mount in parse(table) {
            self.0.entry(mount.id).or_insert(SeenMount { mount, pid });
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &SeenMount> {
        self.0.values()
    }

    /// The other mounts of the same filesystem, less those that unmounting `ours` takes along.
    pub fn outliving<'a>(&'a self, ours: &'a Mount) -> impl Iterator<Item = &'a SeenMount> {
        let mut groups = HashSet::<u32>::from_iter(self.parent(ours).and_then(|it| it.shared));
        loop {
            let slaves =
                self.iter().filter(|it| it.mount.master.is_some_and(|g| groups.contains(&g)));
            match slaves.filter_map(|it| it.mount.shared).find(|group| !groups.contains(group)) {
                Some(group) => groups.insert(group),
                None => break,
            };
        }
        self.iter().filter(move |SeenMount { mount, .. }| {
            // Nothing is known of one whose parent cannot be seen, as from inside a chroot.
            let follows = self.parent(mount).is_none_or(|parent| {
                let mut own_groups = parent.shared.iter().chain(&parent.master);
                own_groups.any(|group| groups.contains(group))
                    && self.place(mount) == self.place(ours)
            });
            mount.device == ours.device && mount.id != ours.id && !follows
        })
    }

    fn parent(&self, mount: &Mount) -> Option<&Mount> {
        self.0.get(&mount.parent).map(|seen| &seen.mount)
    }

    /// The directory of its parent's filesystem that it is mounted on.
    fn place(&self, mount: &Mount) -> Option<PathBuf> {
        let parent = self.parent(mount)?;
        Some(parent.root.join(mount.target.strip_prefix(&parent.target).ok()?))
    }
}

/// The parser takes only UTF-8 and leaves the kernel's octal escapes in. So bytes beyond ASCII get
/// such escapes too, and all of them are undone afterwards.
fn parse(table: &[u8]) -> Vec<Mount> {
    let mut text = String::new();
    for &byte in table {
        if byte.is_ascii() { text.push(byte.into()) } else { text += &format!("\\{byte:o}") }
    }
    let shared = |field: &_| if let &Shared(group) = field { Some(group) } else { None };
    let master = |field: &_| if let &Master(group) = field { Some(group) } else { None };
    let mount = |info: MountInfo| Mount {
        id: info.mnt_id,
        parent: info.pid,
        root: unescape(&info.root),
        target: unescape(&info.mount_point.to_string_lossy()),
        source: unescape(&info.mount_source.unwrap_or_default()),
        shared: info.opt_fields.iter().find_map(shared),
        master: info.opt_fields.iter().find_map(master),
        upper_directory: info
            .super_options
            .get("upperdir")
            .and_then(|it| it.as_deref().map(unescape)),
        device: info.majmin,
        kind: info.fs_type,
    };
    text.lines().flat_map(MountInfo::from_line).map(mount).collect()
}

/// Each `\` is followed by the three octal digits of a byte.
fn unescape(field: &str) -> PathBuf {
    let mut parts = field.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(u8::from_str_radix(digits, 8).into_iter().chain(rest.bytes()));
    }
    OsString::from_vec(bytes).into()
}

/// The mount point that the canonical path `directory` sits on.
pub fn mount_point_of(directory: &Path) -> io::Result<&Path> {
    for ancestor in directory.ancestors() {
        if is_mount_point(ancestor)? {
            return Ok(ancestor);
        }
    }
    Ok(Path::new("/"))
}

pub fn is_mount_point(path: &Path) -> io::Result<bool> {
    let Some(parent) = path.parent() else { return Ok(true) };
    let status = statx(CWD, path, AtFlags::empty(), StatxFlags::empty())?;
    if status.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) {
        return Ok(status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
    }
    Ok(path.metadata()?.dev() != parent.metadata()?.dev())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_undone() {
        let mount = &parse(b"1 0 0:9 / /a\\134b rw shared:1 - fuse.coopfs /my\\040p\xffl rw\n")[0];
        assert_eq!(mount.target, Path::new("/a\\b"));
        assert_eq!(mount.source.as_os_str().as_encoded_bytes(), b"/my p\xffl");
    }

    #[test]
    fn only_mounts_that_an_unmount_does_not_spread_to_outlive_it() {
        let mut all = AllMounts(HashMap::new());
        for (id, parent, root, target, tags) in [
            (1, 0, "/", "/", "shared:1"),
            (2, 1, "/", "/srv/m", ""),
            (3, 1, "/", "/bound", ""),
            // A service's namespace, a container inside that, and a private one.
            (11, 0, "/", "/", "shared:5 master:1"),
            (12, 11, "/", "/srv/m", ""),
            (21, 0, "/srv", "/data", "master:5"),
            (22, 21, "/", "/data/m", ""),
            (31, 0, "/", "/", ""),
            (32, 31, "/", "/srv/m", ""),
        ] {
            let device = if parent == 0 { "8:1" } else { "0:9" };
            all.add(
                format!("{id} {parent} {device} {root} {target} rw {tags} - a b rw").as_bytes(),
                None,
            );
        }
        let left = all.outliving(&all.0[&2].mount).map(|seen| seen.mount.id);
        assert_eq!(left.sorted().collect_vec(), [3, 32]);
    }
}
