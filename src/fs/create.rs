//! Makes inodes, with what they inherit from their directory.

use super::privileges::SET_GID;
use super::{Cost, Fs, FsError, Ino, Inode, Kind, Name, Owner, Result, inode, keys, xattr};

const MAX_TARGET: usize = 4095;

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct New<'a> {
    pub kind: Kind,
    pub permissions: u16,
    pub umask: u16,
    pub owner: Owner,
    pub device: u32,
    /// For a symlink.
    pub target: &'a [u8],
}

impl New<'_> {
    pub fn of(kind: Kind, permissions: u16, owner: Owner) -> Self {
        Self { kind, permissions, umask: 0, owner, device: 0, target: &[] }
    }
}

impl Fs {
    pub fn create(&self, name: Name, new: New) -> Result<(Ino, Inode)> {
        self.create_in(name.directory, Some(name.name), new)
    }

    /// Unless it is linked, the file goes when it is forgotten, or with a crash.
    pub fn create_unnamed(&self, directory: Ino, new: New) -> Result<(Ino, Inode)> {
        self.create_in(directory, None, new)
    }

    fn create_in(&self, directory: Ino, name: Option<&[u8]>, new: New) -> Result<(Ino, Inode)> {
        if new.target.len() > MAX_TARGET {
            return Err(FsError::NameTooLong);
        }
        let ino = self.take_number()?;
        self.change(Cost::Adds, |txn| {
            let mut inode =
                Inode { device: new.device, ..Inode::new(new.kind, new.permissions, new.owner) };
            let parent = Inode::load_directory(txn, directory)?;
            if parent.permissions & SET_GID != 0 {
                inode.owner.gid = parent.owner.gid;
                inode.permissions |= if new.kind == Kind::Directory { SET_GID } else { 0 };
            }
            if new.kind == Kind::Symlink {
                inode.size = new.target.len() as u64;
                txn.put(keys::symlink_target(ino), &new.target.to_vec());
            } else {
                xattr::inherit(txn, directory, ino, &mut inode, new.umask)?;
            }
            match name {
                Some(name) => Name { directory, name }.add(txn, ino, new.kind, None)?,
                None => {
                    inode.links = 0;
                    txn.put(keys::orphan(ino), &());
                }
            }
            inode::count(txn, 1)?;
            txn.put(keys::inode(ino), &inode);
            self.held.hold(ino);
            Ok((ino, inode))
        })
    }
}
