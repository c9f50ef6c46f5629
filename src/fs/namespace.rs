//! Operations on names. Each is one atomic batch. The kernel has checked permissions.

use super::directory::{Named, ancestry};
use super::inode::mark_changed;
use super::{Cost, Fs, FsError, Ino, Inode, Kind, Name, Result, keys};
use crate::meta::Txn;

/// As on ext4, so that any tree can be copied back there.
const MAX_LINKS: u32 = 65_000;

/// What a rename does about an entry that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clash {
    Replace,
    Refuse,
    Exchange,
}

impl Fs {
    /// The caller holds the inode until it calls [`Fs::forget`], as with `create` and `link`.
    pub fn lookup(&self, name: Name) -> Result<(Ino, Inode)> {
        self.meta.read(|view| {
            let ino = name.find(view)?.ok_or(FsError::NotFound)?.ino;
            Ok((ino, Inode::load(view, ino).inspect(|_| self.held.hold(ino))?))
        })
    }

    /// Also gives a first name to a file that was made with none.
    pub fn link(&self, ino: Ino, name: Name) -> Result<(Ino, Inode)> {
        self.change(Cost::Adds, |txn| {
            let mut inode = Inode::load_changed(txn, ino)?;
            match inode {
                Inode { kind: Kind::Directory, .. } => return Err(FsError::NotPermitted),
                Inode { links: MAX_LINKS.., .. } => return Err(FsError::TooManyLinks),
                Inode { links: 0, .. } if self.held.holds(ino) => txn.delete(keys::orphan(ino)),
                // It may be partly freed.
                Inode { links: 0, .. } => return Err(FsError::NotFound),
                _ => {}
            }
            inode.links += 1;
            name.add(txn, ino, inode.kind, None)?;
            txn.put(keys::inode(ino), &inode);
            self.held.hold(ino);
            Ok((ino, inode))
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.meta.read(|view| view.get(&keys::symlink_target(ino)))?.ok_or(FsError::Invalid)
    }

    pub fn unlink(&self, name: Name) -> Result<()> {
        self.change(Cost::Frees, |txn| {
            remove(txn, name, name.find(txn)?.ok_or(FsError::NotFound)?, false)
        })
    }

    pub fn remove_directory(&self, name: Name) -> Result<()> {
        self.change(Cost::Frees, |txn| {
            remove(txn, name, name.find(txn)?.ok_or(FsError::NotFound)?, true)
        })
    }

    /// Returns the inode that was moved, and the one that had the new name.
    pub fn rename(&self, from: Name, to: Name, clash: Clash) -> Result<(Ino, Option<Ino>)> {
        self.change(Cost::Alters, |txn| {
            let moved = from.find(txn)?.ok_or(FsError::NotFound)?;
            let other = to.find(txn)?;
            let touched = (moved.ino, other.map(|other| other.ino));
            check_not_into_itself(txn, moved, to.directory)?;
            match (other, clash) {
                (None, Clash::Exchange) => return Err(FsError::NotFound),
                (Some(_), Clash::Refuse) => return Err(FsError::Exists),
                (Some(other), _) if other.ino == moved.ino => return Ok(touched),
                (None, _) => from.remove(txn, moved)?,
                (Some(other), Clash::Replace) => {
                    remove(txn, to, other, moved.kind == Kind::Directory)?;
                    from.remove(txn, moved)?;
                }
                (Some(other), Clash::Exchange) => {
                    check_not_into_itself(txn, other, from.directory)?;
                    to.remove(txn, other)?;
                    from.remove(txn, moved)?;
                    from.add(txn, other.ino, other.kind, Some(moved.cookie))?;
                    mark_changed(txn, other.ino)?;
                }
            }
            to.add(txn, moved.ino, moved.kind, other.map(|other| other.cookie))?;
            mark_changed(txn, moved.ino).map(|()| touched)
        })
    }
}

/// Removes an entry and its link. An inode with none left is reclaimed once nobody holds it.
fn remove(txn: &mut Txn, name: Name, entry: Named, expect_directory: bool) -> Result<()> {
    let mut inode = Inode::load_changed(txn, entry.ino)?;
    inode.links = match (inode.kind == Kind::Directory, expect_directory) {
        (true, false) => return Err(FsError::IsDirectory),
        (false, true) => return Err(FsError::NotDirectory),
        (true, true) if inode.size > 0 => return Err(FsError::NotEmpty),
        (true, true) => 0,
        (false, false) => inode.links.saturating_sub(1),
    };
    txn.put(keys::inode(entry.ino), &inode);
    if inode.links == 0 {
        txn.put(keys::orphan(entry.ino), &());
    }
    name.remove(txn, entry)
}

fn check_not_into_itself(txn: &Txn, moved: Named, directory: Ino) -> Result<()> {
    let inside = moved.kind == Kind::Directory
        && (directory == moved.ino || ancestry(txn, directory)?.iter().any(|up| up.0 == moved.ino));
    if inside { Err(FsError::Invalid) } else { Ok(()) }
}
