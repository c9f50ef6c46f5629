//! Frees deleted files, once nobody holds them. The list of them is durable, so a crash leaks none.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::{EXTENTS_PER_BATCH, Fs, Ino, Kind, Result, extents, inode, keys, xattr};
use crate::meta::{Txn, View};

/// How often each inode was handed out and not yet forgotten. The kernel's inode cache bounds it.
#[derive(Default)]
pub struct Held(Mutex<HashMap<Ino, u64>>);

impl Held {
    /// To be called under the metadata's lock, or a delete could slip in before it.
    pub fn hold(&self, ino: Ino) {
        *self.0.lock().entry(ino).or_default() += 1;
    }

    pub fn holds(&self, ino: Ino) -> bool {
        self.0.lock().contains_key(&ino)
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl Fs {
    pub fn forget(&self, ino: Ino, count: u64) {
        if let Entry::Occupied(mut held) = self.held.0.lock().entry(ino) {
            *held.get_mut() = held.get().saturating_sub(count);
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// Frees deleted files in small batches, until none is left or `stop` says so.
    pub fn reclaim(&self, stop: impl Fn() -> bool) -> Result<()> {
        let mut start = Ino(0);
        // A file with no name cannot be looked up, so one that is not held stays that way.
        while let Some(first) = self.meta.read(|view| self.next_unheld(view, start))? {
            if stop() || !self.meta.is_writable() {
                break;
            }
            self.meta.delete_freed();
            self.meta.keep_journal_short();
            start = self.meta.maintain(|txn| self.reclaim_some(txn, first))?;
        }
        Ok(())
    }

    pub(super) fn awaits_reclaim(&self, view: &View, ino: Ino) -> Result<bool> {
        Ok(view.get(&keys::orphan(ino))?.is_some() && !self.held.holds(ino))
    }

    fn next_unheld(&self, view: &View, start: Ino) -> Result<Option<Ino>> {
        for entry in view.scan(&keys::orphans(), &keys::orphan(start)) {
            let ino = Ino(entry?.0.number()?);
            if !self.held.holds(ino) {
                return Ok(Some(ino));
            }
        }
        Ok(None)
    }

    /// Returns where to go on from.
    fn reclaim_some(&self, txn: &mut Txn, mut start: Ino) -> Result<Ino> {
        let mut budget = EXTENTS_PER_BATCH;
        while let Some(ino) = self.next_unheld(txn, start)?.filter(|_| budget > 0) {
            // The list alone is not trusted to free a file that has a name.
            let found = txn.get(&keys::inode(ino))?;
            let Some(mut inode) = found.filter(|inode| inode.links == 0) else {
                log::error!("inode {ino} was wrongly listed as deleted");
                txn.delete(keys::orphan(ino));
                budget -= 1;
                continue;
            };
            if inode.kind == Kind::Symlink {
                txn.note_shed(std::mem::take(&mut inode.size) as usize);
                txn.delete(keys::symlink_target(ino));
            }
            if !extents::shrink(txn, ino, &mut inode, 0, &mut budget)? {
                txn.put(keys::inode(ino), &inode);
                return Ok(ino);
            }
            let xattrs = xattr::remove_all(txn, ino)?;
            inode::count(txn, -1)?;
            txn.delete(keys::inode(ino));
            txn.delete(keys::orphan(ino));
            (start, budget) = (Ino(ino.0 + 1), budget.saturating_sub(1 + xattrs));
        }
        Ok(start)
    }
}
