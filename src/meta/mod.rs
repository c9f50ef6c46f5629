//! Ordered keys and atomic batches. The journal on the disks is the truth, and sled is its index.
//!
//! Batches gather in memory, visible at once, and are committed together. Locks are taken in the
//! order `checkpointing`, `committer`, `state`. No disk of the pool is waited on under `state`,
//! except to rebuild an index that has failed.

mod catalog;
mod changes;
mod check;
mod checkpoint;
mod commit;
mod committed;
mod data;
mod enrol;
mod error;
mod index;
mod journal;
mod key;
mod ledger;
mod open;
mod orphans;
mod signal;
mod space;
mod staging;
mod stamps;
mod view;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub use catalog::{Census, Dead};
pub use checkpoint::Urgency;
pub use committed::Stored;
pub use data::Source;
pub use error::{MetaError, Result};
pub use index::{is_panic_contained, watch_for_endless_retries};
pub use journal::traces;
pub use key::{Key, Suffix, Table};
pub use ledger::RepairTotals;
pub use space::Space;
pub use staging::{Lane, Location, StreamId};
pub use view::{Txn, View};

#[cfg(any(test, fuzzing))]
pub mod parsers {
    pub use super::changes::Packed;
    pub use super::index::Note;
    pub use super::journal::{Entry, Record};
    pub use super::key::decode;
}

use crate::disk::StripeId;
use crate::store::{Store, StoreError};
use crate::sys::clock::RunTime;

/// Past this, a writer commits before it adds more. It is less on disks that are nearly full.
const PENDING_MEMORY: std::ops::RangeInclusive<usize> = 1 << 20..=16 << 20;
const ATTEMPTS: usize = 4;
const QUORUM_POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    /// With a `repair_delay`, lost disks get recreated after it, so writers wait for them.
    ReadWrite {
        repair_delay: Option<Duration>,
    },
}

pub struct Meta {
    pub store: Arc<Store>,
    pub access: Access,
    index: Arc<index::Index>,
    state: RwLock<View>,
    committer: Mutex<commit::Committer>,
    checkpointing: Mutex<checkpoint::Checkpointing>,
    live: journal::Published,
    /// Roughly the bytes of large values that have gone since the last checkpoint.
    shed: AtomicU64,
    deletable: Mutex<Vec<StripeId>>,
    /// Lets a writer who needs the room wait for deletions that are under way.
    deleting: Mutex<()>,
    staging_changed: signal::Signal,
    /// Why the last commit failed, until one succeeds.
    commit_failure: Mutex<Option<String>>,
}

impl Meta {
    pub fn read<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        look(&self.state.read())
    }

    /// Runs one atomic batch for a user. [`Self::sync`] makes it durable.
    pub fn write<T, E: From<MetaError>>(
        &self,
        batch: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.admit()?;
        let mut state = self.state.write();
        let result = state.transact(batch)?;
        state.promised = state.version;
        Ok(result)
    }

    /// Runs one atomic batch of bookkeeping, which never waits for disks to come back.
    pub fn maintain<T, E: From<MetaError>>(
        &self,
        batch: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.is_pending_full() {
            self.check_quorum()?;
            self.commit()?;
        }
        self.state.write().transact(batch)
    }

    /// Waits until a batch may be added, or says why none may.
    fn admit(&self) -> Result<()> {
        self.await_writable()?;
        self.keep_journal_short();
        if self.is_pending_full() { self.commit() } else { Ok(()) }
    }

    fn is_pending_full(&self) -> bool {
        let memory = self.state.read().pending.memory;
        let limit = || self.journal_room().unwrap_or(0).min(*PENDING_MEMORY.end() as u64);
        memory > *PENDING_MEMORY.start() && memory as u64 > limit()
    }

    fn is_active(&self) -> bool {
        self.state.read().staging.is_active()
    }

    pub fn is_writable(&self) -> bool {
        self.is_active() && self.check_quorum().is_ok()
    }

    /// Says why nothing at all may be written to the disks, if that is so.
    fn check_access(&self) -> Result<()> {
        if self.access == Access::ReadOnly {
            return Err(MetaError::ReadOnly);
        }
        Ok(self.store.members.refuse_if_read_only()?)
    }

    /// Says why changes cannot be committed right now, if they cannot.
    pub fn check_quorum(&self) -> Result<()> {
        self.check_access()?;
        Ok(self.store.check_write_quorum()?)
    }

    /// How long it may take for recreated disks to restore the quorum, if they are going to.
    fn quorum_returns_within(&self) -> Option<Duration> {
        let Access::ReadWrite { repair_delay: Some(delay) } = self.access else { return None };
        self.check_access().ok()?;
        let (online, lost) = self.store.members.count_online_and_lost();
        let returns = self.store.available().is_ok() && online + lost >= self.store.write_quorum();
        returns.then_some(delay.saturating_add(self.store.deadline()))
    }

    fn await_quorum(&self) -> Result<()> {
        let mut waiting_since = None;
        while let Err(error) = self.check_quorum() {
            let waited = waiting_since.get_or_insert_with(RunTime::now).elapsed();
            if self.quorum_returns_within().is_none_or(|limit| waited > limit) {
                return Err(error);
            }
            std::thread::sleep(QUORUM_POLL);
        }
        Ok(())
    }

    /// Waits until the pool has its quorum and its epoch, or says why it will not.
    fn await_writable(&self) -> Result<()> {
        self.with_retries(|| Ok(()))
    }

    /// Runs `write` on a pool that has its quorum and its epoch. A write that fails has found out
    /// which disks are gone, so another attempt may wait for them or do without.
    fn with_retries<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let mut attempts = 0;
        loop {
            self.await_quorum()?;
            let activated = if self.is_active() { Ok(()) } else { self.activate() };
            attempts += 1;
            match activated.and_then(|()| write()) {
                Err(MetaError::Store(StoreError::NoQuorum { .. })) if attempts < ATTEMPTS => {}
                result => return result,
            }
        }
    }

    /// Brings the journal, the stamps and the labels to full redundancy.
    pub fn heal(&self) -> Result<()> {
        self.heal_journal().map(|()| self.tidy_arrivals())
    }

    /// Starts writing if that is possible by now, and replaces keepers that have gone.
    pub fn heal_journal(&self) -> Result<()> {
        if self.check_quorum().is_ok() && !self.is_active() {
            self.activate()?;
        }
        if self.is_active() && self.store.available().is_ok() {
            self.committer.lock().journal.heal(&self.store)?;
        }
        Ok(())
    }

    /// Current members that have the whole live journal.
    pub fn journal_copies(&self) -> usize {
        let (roster, live) = (self.store.members.roster().without_old_copies(), self.live.get());
        roster.iter().filter(|m| !live.is_ruined() && live.lacking_on(m.attachment) == 0).count()
    }

    /// Whether nothing waits to be sealed or committed.
    pub fn is_quiet(&self) -> bool {
        self.read(|view| view.pending.since.is_none() && view.staging.bytes() == 0)
    }

    /// Whether the disks hold just the shards that the records name.
    pub fn is_settled(&self) -> bool {
        let is_committed = self.read(|view| view.committing.is_empty());
        self.is_quiet()
            && is_committed
            && self.deletable.lock().is_empty()
            && !self.deleting.is_locked()
            && !self.checkpointing.is_locked()
    }

    pub fn flush_index(&self) -> Result<()> {
        self.index.flush()
    }

    pub fn tend_index(&self) -> Result<()> {
        self.index.tend()
    }

    /// Whether the index's filesystem has room for more files.
    pub fn index_has_room(&self) -> bool {
        self.index.has_room()
    }

    /// Makes users' changes durable, which is all that can fail, and then tidies up.
    pub fn close(&self) -> Result<()> {
        self.sync()?;
        if self.is_writable() {
            let tidied = self.seal_all().and_then(|()| self.checkpoint_if(Urgency::WhenQuiet));
            self.delete_freed();
            self.restamp_if_behind();
            match tidied {
                Ok(()) => self.store.settle_reserves(),
                Err(error) => log::warn!("all is durable, but tidying is left to do: {error}"),
            }
        }
        Ok(())
    }

    /// Unlocks the index and the disks, for the next process to have.
    pub fn release(&self) {
        self.index.close();
        self.store.members.release_all();
    }
}
