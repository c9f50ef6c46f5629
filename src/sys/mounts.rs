//! The kernel's tables of mounts. Reading them asks no filesystem anything.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

#[derive(Clone, Debug)]
pub struct Mount {
    /// No other mount of any namespace has it.
    id: u64,
    parent: u64,
    /// As `major:minor`. All mounts of one filesystem have the same.
    pub device: String,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    pub target: PathBuf,
    /// The group that its changes spread to, and the one that it gets changes from.
    shared: Option<u64>,
    master: Option<u64>,
    pub kind: String,
    pub source: PathBuf,
}

/// Those of this namespace. A mount that hides others comes after them.
pub fn here() -> io::Result<Vec<Mount>> {
    Ok(parse(&fs::read("/proc/self/mountinfo")?))
}

/// The topmost one.
pub fn at(target: &Path) -> io::Result<Option<Mount>> {
    Ok(here()?.into_iter().rfind(|mount| mount.target == target))
}

/// The mounts of every namespace that has a process which can be seen.
pub struct Everywhere(HashMap<u64, Seen>);

pub struct Seen {
    pub mount: Mount,
    /// A process of its namespace, unless that is ours.
    pub pid: Option<u32>,
}

impl Everywhere {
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
            self.0.entry(mount.id).or_insert(Seen { mount, pid });
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Seen> {
        self.0.values()
    }

    /// The other mounts of the same filesystem, less those that unmounting `ours` takes along.
    pub fn outliving<'a>(&'a self, ours: &'a Mount) -> impl Iterator<Item = &'a Seen> {
        let mut groups = HashSet::<u64>::from_iter(self.parent(ours).and_then(|it| it.shared));
        loop {
            let slaves =
                self.iter().filter(|it| it.mount.master.is_some_and(|g| groups.contains(&g)));
            match slaves.filter_map(|it| it.mount.shared).find(|group| !groups.contains(group)) {
                Some(group) => groups.insert(group),
                None => break,
            };
        }
        self.iter().filter(move |Seen { mount, .. }| {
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

fn parse(table: &[u8]) -> Vec<Mount> {
    let number = |field: &[u8]| str::from_utf8(field).ok()?.parse().ok();
    let mount = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let (&[id, parent, device, root, target], rest) = fields.split_first_chunk()?;
        let (tags, rest) = rest.split_at(rest.iter().position(|field| *field == b"-")?);
        let tag = |name: &[u8]| tags.iter().find_map(|tag| number(tag.strip_prefix(name)?));
        Some(Mount {
            id: number(id)?,
            parent: number(parent)?,
            device: String::from_utf8_lossy(device).into(),
            root: unescape(root),
            target: unescape(target),
            shared: tag(b"shared:"),
            master: tag(b"master:"),
            kind: String::from_utf8_lossy(rest.get(1)?).into(),
            source: unescape(rest.get(2)?),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(mount).collect()
}

/// The kernel writes a space, a tab, a newline or a backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\').and_then(|d| str::from_utf8(d).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn escapes_are_undone() {
        let mount = &parse(b"1 0 0:9 / /a\\134b rw shared:1 - fuse.coopfs /my\\040pool rw\n")[0];
        assert_eq!((&*mount.target, &*mount.source), ("/a\\b".as_ref(), "/my pool".as_ref()));
    }

    #[test]
    fn only_mounts_that_an_unmount_does_not_spread_to_outlive_it() {
        let mut all = Everywhere(HashMap::new());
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
