//! Operations on names. Each is one transaction. The kernel has checked permissions.

use super::create::check_unused;
use super::directory::{Name, ancestry};
use super::error::{FsError, Result};
use super::inode::{self, mark_changed};
use super::{Fs, browse, flags};
use crate::format::{Ino, Inode, Kind, NameEntry, Owner, keys};
use crate::kv::Txn;
use crate::volume::Growth;

/// As on ext4, so that any tree can be copied back there.
pub const MAX_LINKS: u32 = 65_000;

/// What a rename does about an entry that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    Refuse,
    Exchange,
}

impl Fs {
    /// The caller holds the inode until it calls [`Fs::forget`], as with `create` and `link`.
    pub fn lookup(&self, name: Name) -> Result<(Ino, Inode)> {
        self.volume.read(|view| {
            let (files, directory) = browse::resolve(view, name.directory)?;
            let ino = match (Name { directory, ..name }).find_in(files)? {
                Some(entry) => browse::beside(name.directory, entry.ino),
                None => {
                    browse::lookup(view, name.directory, name.name)?.ok_or(FsError::NotFound)?
                }
            };
            Ok((ino, browse::attributes(view, ino).inspect(|_| self.reclaimer.hold(ino))?))
        })
    }

    /// Finds an inode by its number, for a file handle. It is held as by [`Self::lookup`].
    pub fn lookup_number(&self, ino: Ino) -> Result<(Ino, Inode)> {
        // No directory is locked, so only a transaction keeps the inode from being freed meanwhile.
        self.volume.kv().update(|txn| match browse::attributes(txn, ino) {
            Ok(inode) if inode.links > 0 || self.reclaimer.holds(ino) => {
                self.reclaimer.hold(ino);
                Ok((ino, inode))
            }
            Ok(_) | Err(FsError::NotFound) => Err(FsError::Stale),
            Err(error) => Err(error),
        })
    }

    /// Also gives a first name to a file that was made with none.
    pub fn link(&self, ino: Ino, name: Name) -> Result<(Ino, Inode)> {
        inode::check_live(name.directory)?;
        inode::check_live(ino).or(Err(FsError::CrossesSnapshots))?;
        self.admission.change(Growth::Adds, |txn| {
            let mut inode = inode::load_if_changeable(txn, ino)?;
            match inode {
                Inode { kind: Kind::Directory, .. } => return Err(FsError::NotPermitted),
                Inode { links: MAX_LINKS.., .. } => return Err(FsError::TooManyLinks),
                Inode { links: 0, .. } if self.reclaimer.holds(ino) => {
                    txn.delete(keys::deleted_inode(ino))
                }
                // It may be partly freed.
                Inode { links: 0, .. } => return Err(FsError::NotFound),
                _ => {}
            }
            flags::check_add_to(txn, name.directory)?;
            inode.links += 1;
            name.add(txn, ino, inode.kind, None)?;
            txn.put(keys::inode(ino), &inode);
            self.reclaimer.hold(ino);
            Ok((ino, inode))
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.look(ino, |files, ino| files.get(&keys::symlink_target(ino))?.ok_or(FsError::Invalid))
    }

    pub fn unlink(&self, name: Name) -> Result<()> {
        self.admission.change(Growth::Frees, |txn| {
            remove(txn, name, name.find(txn)?.ok_or(FsError::NotFound)?, false)
        })
    }

    pub fn remove_directory(&self, name: Name) -> Result<()> {
        self.admission.change(Growth::Frees, |txn| {
            remove(txn, name, name.find(txn)?.ok_or(FsError::NotFound)?, true)
        })
    }

    /// Returns the inode that was moved, and the one that had the new name.
    pub fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<(Ino, Option<Ino>)> {
        self.admission.change(Growth::Alters, |txn| rename(txn, from, to, mode))
    }

    /// Like [`Self::rename`], and at once gives the old name to a whiteout, by which overlayfs hides a file.
    pub fn rename_leaving_whiteout(
        &self,
        from: Name,
        to: Name,
        mode: RenameMode,
        owner: Owner,
    ) -> Result<(Ino, Option<Ino>)> {
        inode::check_live(from.directory)?;
        let ino = self.numbers.take(&self.admission, &self.volume)?;
        self.admission.change(Growth::Adds, |txn| {
            let cookie = from.find(txn)?.map(|entry| entry.cookie);
            let touched = rename(txn, from, to, mode)?;
            // A rename between two links to one file does nothing.
            if from.find(txn)?.is_none() {
                check_unused(txn, ino)?;
                from.add(txn, ino, Kind::CharDevice, cookie)?;
                txn.put(keys::inode(ino), &Inode::new(Kind::CharDevice, 0, owner));
                inode::count(txn, 1)?;
            }
            Ok(touched)
        })
    }
}

fn rename(txn: &mut Txn, from: Name, to: Name, mode: RenameMode) -> Result<(Ino, Option<Ino>)> {
    let moved = from.find(txn)?.ok_or(FsError::NotFound)?;
    let other = to.find(txn)?;
    let touched = (moved.ino, other.map(|other| other.ino));
    check_not_into_itself(txn, moved, from, to)?;
    flags::check_remove_from(txn, from.directory)?;
    flags::check_add_to(txn, to.directory)?;
    match (other, mode) {
        (None, RenameMode::Exchange) => return Err(FsError::NotFound),
        (Some(_), RenameMode::Refuse) => return Err(FsError::Exists),
        (Some(other), _) if other.ino == moved.ino => return Ok(touched),
        (None, _) => from.remove(txn, moved)?,
        (Some(other), RenameMode::Replace) => {
            remove(txn, to, other, moved.kind == Kind::Directory)?;
            from.remove(txn, moved)?;
        }
        (Some(other), RenameMode::Exchange) => {
            check_not_into_itself(txn, other, to, from)?;
            flags::check_remove_from(txn, to.directory)?;
            to.remove(txn, other)?;
            from.remove(txn, moved)?;
            from.add(txn, other.ino, other.kind, Some(moved.cookie))?;
            mark_changed(txn, other.ino)?;
        }
    }
    to.add(txn, moved.ino, moved.kind, other.map(|other| other.cookie))?;
    mark_changed(txn, moved.ino).map(|()| touched)
}

/// Removes an entry and its link. An inode with none left is reclaimed once nobody holds it.
fn remove(txn: &mut Txn, name: Name, entry: NameEntry, expect_directory: bool) -> Result<()> {
    flags::check_remove_from(txn, name.directory)?;
    let mut inode = inode::load_if_changeable(txn, entry.ino)?;
    inode.links = match (inode.kind == Kind::Directory, expect_directory) {
        (true, false) => return Err(FsError::IsDirectory),
        (false, true) => return Err(FsError::NotDirectory),
        (true, true) if inode.size > 0 => return Err(FsError::NotEmpty),
        (true, true) => 0,
        (false, false) => inode.links.saturating_sub(1),
    };
    txn.put(keys::inode(entry.ino), &inode);
    if inode.links == 0 {
        inode::mark_unlinked(txn, entry.ino);
    }
    name.remove(txn, entry)
}

fn check_not_into_itself(txn: &Txn, moved: NameEntry, from: Name, to: Name) -> Result<()> {
    let directory = to.directory;
    let inside = moved.kind == Kind::Directory
        && directory != from.directory
        && (directory == moved.ino
            || ancestry(txn.live(), directory)?.iter().any(|up| up.0 == moved.ino));
    if inside { Err(FsError::Invalid) } else { Ok(()) }
}
