//! Makes inodes, with what they inherit from their directory.

use super::directory::Name;
use super::error::{FsError, Result};
use super::privileges::SET_GID;
use super::{Fs, flags, inode, xattr};
use crate::format::{Ino, Inode, Kind, Owner, keys};
use crate::kv::Txn;
use crate::volume::Growth;

pub const MAX_TARGET: usize = 4095;

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    pub umask: u16,
    /// Whether its directory's default ACL takes the place of `umask`.
    pub inherits_acl: bool,
    pub owner: Owner,
    pub device: u32,
    /// For a symlink.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    pub fn of(kind: Kind, permissions: u16, owner: Owner) -> Self {
        Self { kind, permissions, umask: 0, inherits_acl: true, owner, device: 0, target: &[] }
    }
}

/// A whole receive may have run since this number was taken, and have brought it.
pub fn check_unused(txn: &Txn, ino: Ino) -> Result<()> {
    let may_be_taken = txn.snapshots().newest.is_some_and(|it| ino < it.inode_limit);
    if may_be_taken && txn.inode(ino)?.is_some() { Err(FsError::Restoring) } else { Ok(()) }
}

impl Fs {
    pub fn create(&self, name: Name, new: NewInode) -> Result<(Ino, Inode)> {
        self.make(name.directory, Some(name.name), new)
    }

    /// Unless it is linked, the file goes when it is forgotten, or with a crash.
    pub fn create_unnamed(&self, directory: Ino, new: NewInode) -> Result<(Ino, Inode)> {
        self.make(directory, None, new)
    }

    fn make(&self, directory: Ino, name: Option<&[u8]>, new: NewInode) -> Result<(Ino, Inode)> {
        if new.target.len() > MAX_TARGET {
            return Err(FsError::NameTooLong);
        }
        inode::check_live(directory)?;
        let ino = self.numbers.take(&self.admission, &self.volume)?;
        self.admission.change(Growth::Adds, |txn| {
            let mut inode =
                Inode { device: new.device, ..Inode::new(new.kind, new.permissions, new.owner) };
            let parent = inode::load_directory(txn, directory)?;
            flags::check_add(&parent)?;
            check_unused(txn, ino)?;
            if parent.permissions & SET_GID != 0 {
                inode.owner.gid = parent.owner.gid;
                inode.permissions |= if new.kind == Kind::Directory { SET_GID } else { 0 };
            }
            if new.kind == Kind::Symlink {
                inode.size = new.target.len() as u64;
                txn.put(keys::symlink_target(ino), &new.target.to_vec());
            } else {
                let from = new.inherits_acl.then_some(directory);
                xattr::inherit(txn, from, ino, &mut inode, new.umask)?;
            }
            match name {
                Some(name) => Name { directory, name }.add(txn, ino, new.kind, None)?,
                None => {
                    inode.links = 0;
                    inode::mark_unlinked(txn, ino);
                }
            }
            inode::count(txn, 1)?;
            txn.put(keys::inode(ino), &inode);
            self.reclaimer.hold(ino);
            Ok((ino, inode))
        })
    }
}
