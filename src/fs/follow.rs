//! The filesystem of a mount that follows another's commits, and its passing from one role to the other.

use super::Fs;
use super::error::{FsError, Result};
use crate::format::{Ino, Inode, InodePart, PackedChanges, StoredEntry, Table, keys};
use crate::prelude::*;

/// What some commits have changed.
#[derive(Default)]
pub struct Followed {
    /// Of those that are held.
    pub inodes: HashSet<Ino>,
    /// Whether they may have put a disk in another place.
    pub moves_disks: bool,
}

/// Each user's change to an inode changes at least its time. Compaction does not.
fn inodes_in(changes: &PackedChanges) -> impl Iterator<Item = Ino> {
    changes.iter().filter_map(|(key, _)| {
        let StoredEntry { table: Table::Inode, mut key, .. } = StoredEntry::parse(key, &[])? else {
            return None;
        };
        let ino = Ino(key.number().ok()?);
        (key.byte().ok()? == InodePart::Inode as u8).then_some(ino)
    })
}

impl Fs {
    /// Makes it a follower for good. Returns the inodes whose changes that has dropped, if any user's were.
    pub fn begin_following(&self) -> Result<Option<HashSet<Ino>>> {
        self.admission.refuse_changes();
        Ok(self.volume.begin_following()?.map(|dropped| inodes_in(&dropped).collect()))
    }

    /// Applies the commits that have been acknowledged since the last call, and adds their effects to `followed`. It
    /// waits for the disks for at most `patience`.
    pub fn follow(&self, patience: Duration, followed: &mut Followed) -> Result<()> {
        let restoring = || self.volume.read(|view| view.snapshots().restoring.map(|it| it.id));
        let mut was_restoring = restoring();
        Ok(self.volume.follow(patience, |changes| {
            followed.inodes.extend(
                inodes_in(changes).filter(|&ino| ino == Ino::ROOT || self.reclaimer.holds(ino)),
            );
            followed.moves_disks |= changes.touches(&[Table::Location]);
            // A rollback or a receive changes all files at once.
            if mem::replace(&mut was_restoring, restoring()) != was_restoring {
                followed.inodes.extend(self.reclaimer.held());
            }
        })?)
    }

    /// Takes over the inodes that users hold, but not those that another writer may have begun to free.
    pub fn succeed(&self, predecessor: &Self) -> Result<()> {
        self.reclaimer.take_over(&predecessor.reclaimer);
        self.volume.read(|view| {
            let deleted = keys::deleted_inodes();
            view.scan(&deleted, &deleted).try_for_each(|entry| {
                self.reclaimer.forget(Ino(entry?.0.number()?), u64::MAX);
                Ok(())
            })
        })
    }

    /// Fails for a deleted file, unless this process is the one that keeps it from being freed.
    pub(super) fn check_whole(&self, ino: Ino, found: Result<Inode>) -> Result<Inode> {
        let is_kept =
            || ino.snapshot().is_some() || !self.volume.is_following() && self.reclaimer.holds(ino);
        match found {
            Ok(Inode { links: 0, .. }) if !is_kept() => Err(FsError::Stale),
            Err(FsError::NotFound) if !is_kept() => Err(FsError::Stale),
            found => found,
        }
    }
}
