//! Frees deleted snapshots, and deleted files once nobody holds them. The list of them is durable, so a crash leaks none.

use std::collections::hash_map::Entry;

use super::catalog;
use super::editor::FileEditor;
use super::error::Result;
use super::inode::{self, SizeMode};
use super::{EXTENTS_PER_TXN, xattr};
use crate::format::{Ino, Kind, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::Volume;

pub struct Reclaimer {
    volume: Arc<Volume>,
    /// How often each inode was handed out and not yet forgotten. The kernel's cache bounds it.
    held: Mutex<HashMap<Ino, u64>>,
}

impl Reclaimer {
    pub(super) fn new(volume: Arc<Volume>) -> Self {
        Self { volume, held: Mutex::default() }
    }

    /// To be called while the inode cannot lose its last name. That holds in a transaction, and in a
    /// lookup or a listing, for which the kernel locks the directory or holds the inode already.
    pub(super) fn hold(&self, ino: Ino) {
        if ino.snapshot().is_none() {
            *self.held.lock().entry(ino).or_default() += 1;
        }
    }

    pub(super) fn holds(&self, ino: Ino) -> bool {
        self.held.lock().contains_key(&ino)
    }

    /// The root too, which the kernel holds without a lookup.
    pub fn held(&self) -> Vec<Ino> {
        self.held.lock().keys().copied().chain([Ino::ROOT]).collect()
    }

    pub(super) fn take_over(&self, other: &Self) {
        let held = mem::take(&mut *other.held.lock());
        *self.held.lock() = held;
    }

    pub(super) fn forget_all(&self) {
        self.held.lock().clear();
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if let Entry::Occupied(mut held) = self.held.lock().entry(ino) {
            *held.get_mut() = held.get().saturating_sub(count);
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// Works in small transactions, until nothing is left or `stop` says so.
    pub fn reclaim(&self, stop: impl Fn() -> bool) -> Result<()> {
        let may_go_on = || {
            let may = !stop() && self.volume.is_writable();
            if may {
                self.volume.deleter().delete_discarded();
                self.volume.checkpointer().keep_journal_short();
            }
            may
        };
        let mut cursor = catalog::ReleaseCursor::default();
        while self.volume.read(View::snapshots).deleted > 0 && may_go_on() {
            self.volume.update(|txn| catalog::release_some(txn, &mut cursor))?;
        }
        let mut start = Ino(0);
        // No name and no handle opens a deleted file that is not held, so it stays that way.
        while let Some(first) = self.volume.read(|view| self.next_unheld(view, start))?
            && may_go_on()
        {
            start = self.volume.update(|txn| self.reclaim_some(txn, first))?;
        }
        Ok(())
    }

    /// Whether the file's bytes are about to be freed, with no snapshot to keep them.
    pub(super) fn awaits_reclaim(&self, view: &View, ino: Ino) -> Result<bool> {
        Ok(view.snapshots().newest.is_none()
            && view.get(&keys::deleted_inode(ino))?.is_some()
            && !self.holds(ino))
    }

    fn next_unheld(&self, view: &View, start: Ino) -> Result<Option<Ino>> {
        // The list is not final while the live keys are being rewritten.
        if view.snapshots().restoring.is_some() {
            return Ok(None);
        }
        for entry in view.scan(&keys::deleted_inodes(), &keys::deleted_inode(start)) {
            let ino = Ino(entry?.0.number()?);
            if !self.holds(ino) {
                return Ok(Some(ino));
            }
        }
        Ok(None)
    }

    /// Returns where to go on from.
    fn reclaim_some(&self, txn: &mut Txn, mut start: Ino) -> Result<Ino> {
        let mut budget = EXTENTS_PER_TXN;
        while let Some(ino) = self.next_unheld(txn, start)?.filter(|_| budget > 0) {
            // The list alone is not trusted to free a file that has a name.
            let found = txn.get(&keys::inode(ino))?;
            let Some(inode) = found.filter(|inode| inode.links == 0) else {
                log::error!("inode {ino} was wrongly listed as deleted");
                txn.delete(keys::deleted_inode(ino));
                budget -= 1;
                continue;
            };
            if inode.kind == Kind::Symlink {
                txn.note_dropped(inode.size as usize)?;
                txn.delete(keys::symlink_target(ino));
            } else if inode.kind == Kind::File {
                let mut file = FileEditor::open(txn, ino)?;
                if !(file.shrink(0, &mut budget)? && file.release_from(0, &mut budget)?) {
                    file.finish(SizeMode::Keep, 0);
                    return Ok(ino);
                }
            }
            let xattrs = xattr::remove_all(txn, ino)?;
            inode::count(txn, -1)?;
            txn.delete(keys::inode(ino));
            txn.delete(keys::deleted_inode(ino));
            (start, budget) = (Ino(ino.0 + 1), budget.saturating_sub(1 + xattrs));
        }
        Ok(start)
    }
}
