//! Names and attributes in memory, which is the least that `tar`, `ls` and `rm` need.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::time::SystemTime;

use fuser::{FileAttr, FileType, INodeNo};

pub struct Node {
    pub attributes: FileAttr,
    /// That of a symlink.
    pub target: Vec<u8>,
    by_name: HashMap<OsString, INodeNo>,
    /// Numbers only grow, so they serve as a listing's offsets.
    pub by_number: BTreeMap<u64, OsString>,
}

/// Nodes by their numbers. None is ever freed.
pub struct Tree(Vec<Node>);

impl Tree {
    /// The root is node 1.
    pub fn new() -> Self {
        let mut tree = Self(Vec::new());
        tree.push(FileType::Directory, 0);
        tree.push(FileType::Directory, 0o755);
        tree
    }

    pub fn node(&mut self, ino: INodeNo) -> &mut Node {
        &mut self.0[ino.0 as usize]
    }

    pub fn attributes(&self, ino: INodeNo) -> FileAttr {
        self.0[ino.0 as usize].attributes
    }

    pub fn entries(&self, directory: INodeNo) -> &BTreeMap<u64, OsString> {
        &self.0[directory.0 as usize].by_number
    }

    pub fn find(&self, directory: INodeNo, name: &OsStr) -> Option<INodeNo> {
        self.0[directory.0 as usize].by_name.get(name).copied()
    }

    pub fn add(&mut self, directory: INodeNo, name: &OsStr, kind: FileType, mode: u32) -> INodeNo {
        let ino = self.push(kind, mode);
        let directory = self.node(directory);
        directory.by_name.insert(name.into(), ino);
        directory.by_number.insert(ino.0, name.into());
        ino
    }

    pub fn remove(&mut self, directory: INodeNo, name: &OsStr) {
        let directory = self.node(directory);
        if let Some(ino) = directory.by_name.remove(name) {
            directory.by_number.remove(&ino.0);
        }
    }

    fn push(&mut self, kind: FileType, mode: u32) -> INodeNo {
        let (ino, now) = (INodeNo(self.0.len() as u64), SystemTime::now());
        let attributes = FileAttr {
            ino,
            size: 0,
            blocks: 0,
            atime: now,
            mtime: now,
            ctime: now,
            crtime: now,
            kind,
            perm: (mode & 0o7777) as u16,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        };
        let (target, by_name, by_number) = Default::default();
        self.0.push(Node { attributes, target, by_name, by_number });
        ino
    }
}
