//! Loads, counts and marks inodes.

use super::error::{FsError, Result};
use crate::format::{Ino, Inode, Kind, Time, Unlinked, keys};
use crate::kv::{AsOf, Txn, View};

pub fn find(files: AsOf, ino: Ino) -> Result<Inode> {
    files.inode(ino)?.ok_or(FsError::NotFound)
}

/// For a change, so the inode must be live.
pub fn load(view: &View, ino: Ino) -> Result<Inode> {
    check_live(ino).and_then(|()| find(view.live(), ino))
}

pub fn check_live(ino: Ino) -> Result<()> {
    if ino.snapshot().is_some() { Err(FsError::ReadOnly) } else { Ok(()) }
}

/// Lists an inode that has no name, to be freed once nobody holds it.
pub fn mark_unlinked(txn: &mut Txn, ino: Ino) {
    txn.put(keys::deleted_inode(ino), &Unlinked { after: txn.snapshots().last });
}

/// For a user's change to its attributes or its names, which either of `chattr`'s flags forbids. Its time of change is now.
pub fn load_if_changeable(view: &View, ino: Ino) -> Result<Inode> {
    let inode = load(view, ino)?;
    if inode.flags.is_any() {
        return Err(FsError::NotPermitted);
    }
    Ok(Inode { changed: Time::now(), ..inode })
}

pub fn load_file(view: &View, ino: Ino) -> Result<Inode> {
    check_file(load(view, ino)?)
}

pub fn check_file(inode: Inode) -> Result<Inode> {
    match inode.kind {
        Kind::File => Ok(inode),
        Kind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

pub fn load_directory(view: &View, ino: Ino) -> Result<Inode> {
    match load(view, ino)? {
        Inode { links: 0, .. } => Err(FsError::NotFound),
        directory @ Inode { kind: Kind::Directory, .. } => Ok(directory),
        _ => Err(FsError::NotDirectory),
    }
}

/// Fails as [`load_if_changeable`] does.
pub fn mark_changed(txn: &mut Txn, ino: Ino) -> Result<()> {
    let inode = load_if_changeable(txn, ino)?;
    txn.put(keys::inode(ino), &inode);
    Ok(())
}

pub fn check_size(size: u64) -> Result<()> {
    if size > i64::MAX as u64 { Err(FsError::TooLarge) } else { Ok(()) }
}

/// What a range that reaches past the end does to a file's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SizeMode {
    Keep,
    Extend,
}

/// Counts an inode that was made, or with -1 one that was freed.
pub fn count(txn: &mut Txn, change: i64) -> Result<()> {
    let count = txn.get(&keys::inode_count())?.unwrap_or(0).saturating_add_signed(change);
    txn.put(keys::inode_count(), &count);
    Ok(())
}

/// The attributes that a call sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttributes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}
