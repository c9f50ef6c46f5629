//! Gives the live keys the values that a snapshot has: for a rollback, and to undo a receive.
//!
//! The intent is in the journal, and readers see the snapshot from then on. So the change looks atomic,
//! though it takes many transactions, and any of those can be repeated after a crash.

use super::compare::{ChangedKey, Comparison, compare_extents};
use super::editor::FileEditor;
use super::error::{FsError, Result};
use super::{EXTENTS_PER_TXN, catalog, inode};
use crate::error::PoolError;
use crate::format::{Ino, Inode, InodePart, Kind, Snapshot, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::Volume;

pub struct Restorer {
    volume: Arc<Volume>,
    running: Mutex<()>,
    /// Set while the intent is that of a receive which is still under way.
    is_receiving: AtomicBool,
}

/// Keeps everyone else from undoing a receive.
pub struct ReceiveGuard<'a>(&'a Restorer);

impl Drop for ReceiveGuard<'_> {
    fn drop(&mut self) {
        self.0.is_receiving.store(false, Ordering::SeqCst);
    }
}

impl Restorer {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, running: Mutex::default(), is_receiving: false.into() }
    }

    pub fn is_receiving(&self) -> bool {
        self.is_receiving.load(Ordering::SeqCst)
    }

    /// There is no intent once this has returned.
    pub fn begin_receive(&self, stop: impl Fn() -> bool) -> Result<ReceiveGuard<'_>> {
        let _running = self.running.lock();
        self.finish_locked(stop)?;
        self.is_receiving.store(true, Ordering::SeqCst);
        Ok(ReceiveGuard(self))
    }

    /// Carries out the intent, if there is one. It fails while a receive is under way.
    pub fn finish(&self, stop: impl Fn() -> bool) -> Result<()> {
        let _running = self.running.lock();
        self.finish_locked(stop)
    }

    fn finish_locked(&self, stop: impl Fn() -> bool) -> Result<()> {
        if self.is_receiving() {
            return Err(FsError::Restoring);
        }
        let Some(snapshot) = self.volume.read(View::snapshots).restoring else { return Ok(()) };
        let step = |body: &mut dyn FnMut(&mut Txn) -> Result<()>| {
            self.volume.deleter().delete_discarded();
            if stop() { Err(PoolError::Interrupted.into()) } else { self.volume.write(body) }
        };
        let changed = Comparison { volume: &self.volume, from: None, to: Some(snapshot) }.keys();
        for batch in &changed.chunks(EXTENTS_PER_TXN) {
            let (inodes, others): (Vec<_>, Vec<_>) =
                batch.process_results(|keys| keys.partition(|key| key.part == InodePart::Inode))?;
            for ChangedKey { ino, .. } in inodes {
                let mut has_preallocations = true;
                while has_preallocations {
                    step(&mut |txn| release_some(txn, ino).map(|more| has_preallocations = more))?;
                }
                let (mut start, mut allocated) = (Some(0), 0);
                while let Some(at) = start {
                    step(&mut |txn| {
                        start = restore_extents(txn, snapshot, ino, at, &mut allocated)?;
                        if start.is_none() {
                            restore_inode(txn, snapshot, ino, allocated)
                        } else {
                            Ok(())
                        }
                    })?;
                }
            }
            step(&mut |txn| {
                Ok(others.iter().try_for_each(|key| txn.restore(&key.bytes, snapshot))?)
            })?;
        }
        step(&mut catalog::end_restoring)
    }
}

/// Gives up some of what the file has preallocated, and returns whether more is left.
fn release_some(txn: &mut Txn, ino: Ino) -> Result<bool> {
    if txn.inode(ino)?.is_none_or(|inode| inode.preallocated == 0) {
        return Ok(false);
    }
    let mut file = FileEditor::open(txn, ino)?;
    let is_done = file.release_from(0, &mut { EXTENTS_PER_TXN })?;
    file.store();
    Ok(!is_done)
}

/// One page of them. Returns where the next one starts.
fn restore_extents(
    txn: &mut Txn,
    snapshot: Snapshot,
    ino: Ino,
    start: u64,
    allocated: &mut u64,
) -> Result<Option<u64>> {
    let page = compare_extents(txn.live(), txn.as_of(Some(snapshot)), ino, start)?;
    *allocated += page.allocated;
    let mut file = FileEditor::unchecked(txn, ino);
    for (range, source) in page.changed {
        file.replace(range.clone(), &Vec::from_iter(source.map(|source| (range.start, source))))?;
    }
    Ok(page.next)
}

fn restore_inode(txn: &mut Txn, snapshot: Snapshot, ino: Ino, allocated: u64) -> Result<()> {
    let (wanted, now) = (txn.as_of(Some(snapshot)).inode(ino)?, txn.inode(ino)?);
    inode::count(txn, i64::from(wanted.is_some()) - i64::from(now.is_some()))?;
    // A snapshot keeps no bytes of a file that had no name.
    match wanted.map(|it| {
        if it.kind == Kind::File { Inode { allocated, preallocated: 0, ..it } } else { it }
    }) {
        Some(inode) => txn.put(keys::inode(ino), &inode),
        None => txn.delete(keys::inode(ino)),
    }
    match (wanted.is_some_and(|it| it.links == 0), txn.get(&keys::deleted_inode(ino))?) {
        (true, None) => inode::mark_unlinked(txn, ino),
        (false, Some(_)) => txn.delete(keys::deleted_inode(ino)),
        _ => {}
    }
    Ok(())
}
