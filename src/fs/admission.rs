//! Lets users' changes in. One that finds the pool full is tried again after each way of freeing
//! space, from the cheapest to the dearest.

use super::compact::Compactor;
use super::error::{FsError, Result};
use super::reclaim::Reclaimer;
use super::restore::Restorer;
use crate::error::PoolError;
use crate::format::StripeId;
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::{Growth, Urgency, Volume};

/// How many stripes a writer who has found no space considers for compaction.
const CANDIDATES: usize = 256;

pub struct Admission {
    volume: Arc<Volume>,
    reclaimer: Arc<Reclaimer>,
    compactor: Arc<Compactor>,
    restorer: Arc<Restorer>,
    is_closed: AtomicBool,
    is_refusing: AtomicBool,
    syncs_each_change: AtomicBool,
    last_refusal: Mutex<Option<Refusal>>,
}

/// A change that failed for lack of space or of disks.
#[derive(Clone)]
pub struct Refusal {
    pub at: Instant,
    pub why: String,
}

fn is_full<T>(result: &Result<T>) -> bool {
    matches!(result, Err(FsError::Pool(PoolError::Full)))
}

impl Admission {
    pub fn new(
        volume: Arc<Volume>,
        reclaimer: Arc<Reclaimer>,
        compactor: Arc<Compactor>,
        restorer: Arc<Restorer>,
    ) -> Self {
        let (is_closed, is_refusing, syncs_each_change, last_refusal) = Default::default();
        Self {
            volume,
            reclaimer,
            compactor,
            restorer,
            is_closed,
            is_refusing,
            syncs_each_change,
            last_refusal,
        }
    }

    /// Says whether a change to anything but a file's bytes is to be durable when it returns.
    pub fn sync_each_change(&self, is_wanted: bool) {
        self.syncs_each_change.store(is_wanted, Ordering::Relaxed);
    }

    /// Fails every later change, so that none is accepted after the last commit.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    /// The same for a mount that goes on as a follower.
    pub fn refuse_changes(&self) {
        self.is_refusing.store(true, Ordering::SeqCst);
    }

    pub fn last_refusal(&self) -> Option<Refusal> {
        self.last_refusal.lock().clone()
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_refusing.load(Ordering::SeqCst) {
            return Err(PoolError::Follower.into());
        }
        if self.is_closed.load(Ordering::SeqCst) { Err(FsError::Closed) } else { Ok(()) }
    }

    /// Fails unless users may change files now.
    pub(super) fn check_users(&self, view: &View) -> Result<()> {
        self.check_open()?;
        if view.snapshots().restoring.is_some() || self.restorer.is_receiving() {
            Err(FsError::Restoring)
        } else {
            Ok(())
        }
    }

    /// Runs a user's transaction on the metadata.
    pub fn change<T>(&self, growth: Growth, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        let result =
            self.change_unguarded(growth, |txn| self.check_users(txn).and_then(|()| body(txn)))?;
        if self.syncs_each_change.load(Ordering::Relaxed) {
            self.volume.sync()?;
        }
        Ok(result)
    }

    /// Runs a transaction if there is space for it, even while a receive keeps users out.
    pub(super) fn change_unguarded<T>(
        &self,
        growth: Growth,
        body: impl Fn(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.retry(|| {
            self.volume.write(|txn| {
                self.check_open()?;
                self.volume.space().check_change(txn, growth)?;
                let result = body(txn)?;
                txn.save_old_values()?;
                if !matches!(growth, Growth::Adds) && txn.has_saved() {
                    self.volume.space().check_change(txn, Growth::Saves)?;
                }
                Ok(result)
            })
        })
    }

    /// Runs `change`, which fails for lack of space only once no more can be freed. It finishes a rollback
    /// that a crash has left.
    pub(super) fn retry<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        let result = match change() {
            Err(FsError::Restoring) => {
                self.restorer.finish(|| self.check_open().is_err()).and_then(|()| change())
            }
            result => result,
        };
        self.note_refusal(if is_full(&result) { self.free_and_retry(change) } else { result })
    }

    /// Fails unless `bytes` more could be preallocated, if need be after compacting. It compacts nothing.
    pub(super) fn check_fits(&self, bytes: u64) -> Result<()> {
        let fits = || self.volume.read(|view| self.volume.space().fits_preallocation(view, bytes));
        if !fits()? {
            self.volume.quorum().check()?;
            self.free_without_copying()?;
            if !fits()? {
                return self.note_refusal(Err(PoolError::Full.into()));
            }
        }
        Ok(())
    }

    fn note_refusal<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(FsError::Pool(cause)) = &result
            && let PoolError::Full | PoolError::NoQuorum { .. } | PoolError::Unavailable { .. } =
                cause
        {
            *self.last_refusal.lock() =
                Some(Refusal { at: Instant::now(), why: cause.to_string() });
        }
        result
    }

    fn free_and_retry<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        let (volume, index) = (&self.volume, self.volume.kv().index());
        let compact = |stripes: &[StripeId]| -> Result<()> {
            self.compactor.compact(stripes, || false)?;
            Ok(volume.commit_and_delete()?)
        };
        self.free_without_copying()?;
        let mut result = change();
        for stripe in volume.stripe_table(|table| table.most_dead(CANDIDATES))? {
            if !is_full(&result) || !index.has_space() {
                break;
            }
            if volume.space().gains_by_compacting(stripe)? {
                compact(&[stripe])?;
                result = change();
            }
        }
        // Each stripe takes an inode of every disk, and inodes may be what the disks lack.
        let tiny = volume.stripe_table(|table| table.tiny(CANDIDATES))?;
        if is_full(&result) && tiny.len() > 1 && volume.devices().is_complete() && index.has_space()
        {
            compact(&tiny)?;
            result = change();
        }
        result
    }

    fn free_without_copying(&self) -> Result<()> {
        let volume = &self.volume;
        volume.kv().index().maintain()?;
        // The kernel lets go of a file just after deleting it, and the first commit gives it time.
        let _ = volume.commit_and_delete();
        self.reclaimer.reclaim(|| false)?;
        volume.commit_and_delete()?;
        if let Err(error) = volume.checkpointer().checkpoint_if(Urgency::WhenFull) {
            log::debug!("cannot free space by a checkpoint: {error}");
        }
        volume.devices().probe_all(volume.devices().timeout() / 30);
        Ok(())
    }
}
