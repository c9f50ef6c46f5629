//! Makes pending changes durable: first the stripes that they name, then one journal record, and
//! only then the index.

use super::bookkeeping::record_members;
use super::buffer::{MAX_TAIL, WriteBuffer};
use super::deleter::Deleter;
use super::sealer::Sealer;
use crate::error::{PoolError, Result};
use crate::format::{JournalEntry, StripeId, Tail};
use crate::journal::{Journal, JournalWriter, LiveJournal, Stamper, change_voters};
use crate::kv::{Batch, BegunCommit, Effects, KvStore};
use crate::prelude::*;

/// A write that fails for lack of disks is tried this often, since each attempt finds some gone.
const ATTEMPTS: usize = 4;

pub struct Committer {
    journal: Arc<Journal>,
    kv: Arc<KvStore>,
    buffer: Arc<WriteBuffer>,
    // What comes before and after a commit. Others may do that work too, with no commit.
    pub(super) sealer: Sealer,
    pub(super) stamper: Stamper,
    pub(super) deleter: Deleter,
    /// Whoever holds this is the only one who writes to the journal.
    state: Mutex<CommitState>,
    /// The last transaction that is durable. An `fsync` that needs no later one takes no lock.
    durable_txn: AtomicU64,
    /// The version of the roster that was last recorded.
    recorded_roster: AtomicU64,
    /// Why the last commit failed, until one succeeds.
    failure: Mutex<Option<String>>,
}

struct CommitState {
    writer: JournalWriter,
    /// A commit that has failed so far. It is finished before any other is begun.
    unfinished: Option<Commit>,
    /// When the last record was acknowledged, unless it is empty.
    unconfirmed: Option<Instant>,
}

struct Commit {
    entry: JournalEntry,
    discarded: Vec<StripeId>,
    last_txn: u64,
}

impl Committer {
    pub fn new(journal: Arc<Journal>, kv: Arc<KvStore>, buffer: Arc<WriteBuffer>) -> Self {
        let writer = JournalWriter::new(journal.clone());
        let state = Mutex::new(CommitState { writer, unfinished: None, unconfirmed: None });
        let (stamper, store) = (Stamper::new(journal.clone()), journal.stripes());
        let (sealer, deleter) = (
            Sealer::new(store.clone(), kv.clone(), buffer.clone()),
            Deleter::new(store.clone(), kv.clone(), buffer.clone()),
        );
        let (durable_txn, recorded_roster, failure) = Default::default();
        Self {
            journal,
            kv,
            buffer,
            sealer,
            stamper,
            deleter,
            state,
            durable_txn,
            recorded_roster,
            failure,
        }
    }

    /// Returns once all that users have changed is durable. Callers that overlap share a commit.
    pub(super) fn commit_user_changes(&self) -> Result<()> {
        self.commit_up_to(self.kv.pending().last_user_txn)
    }

    pub(super) fn has_committed_user_changes(&self) -> bool {
        self.is_durable(self.kv.pending().last_user_txn)
    }

    /// Appends an empty record, which shows followers that the one before it was acknowledged, if no other has
    /// followed that one for `idle`. A commit that is under way will do that too.
    pub fn confirm(&self, idle: Duration) -> Result<()> {
        let Some(mut state) = self.state.try_lock() else { return Ok(()) };
        if state.unconfirmed.is_none_or(|at| at.elapsed() < idle)
            || !self.journal.quorum().is_writable()
        {
            return Ok(());
        }
        if self.journal.devices().watermarks().commit_lsn == state.writer.live().head()
            && state.unfinished.is_none()
        {
            // The stamps show it.
            state.unconfirmed = None;
            return Ok(());
        }
        if state.unfinished.is_none() {
            let entry = state.writer.next_entry(None, Default::default(), Vec::new());
            let last_txn = self.durable_txn.load(Ordering::SeqCst);
            state.unfinished = Some(Commit { entry, discarded: Vec::new(), last_txn });
        }
        self.write_unfinished(&mut state)
    }

    /// Returns once every change so far is durable, bookkeeping too.
    pub fn commit(&self) -> Result<()> {
        self.commit_up_to(self.kv.pending().last_txn)
    }

    /// Commits with every stripe sealed, so that no file's data depends on the journal.
    pub fn seal_all(&self) -> Result<()> {
        self.with_retries(|| self.commit_locked(&mut self.state.lock(), None))
    }

    /// Writes a record even if nothing has changed. It makes one attempt, and waits for no disk to
    /// come back.
    pub(super) fn commit_now(&self) -> Result<()> {
        self.kv.lock().force_record();
        self.commit_locked(&mut self.state.lock(), Some(MAX_TAIL))
    }

    /// Why the last commit failed, unless a later one has succeeded.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Holds back all commits until the result is dropped.
    pub(super) fn lock_writer(&self) -> MappedMutexGuard<'_, JournalWriter> {
        MutexGuard::map(self.state.lock(), |state| &mut state.writer)
    }

    /// Ends the current segment at a record that the index has too, and returns all up to there.
    pub(super) fn end_segment(&self) -> Result<LiveJournal> {
        let mut state = self.state.lock();
        self.write_unfinished(&mut state)?;
        state.writer.end_segment();
        Ok(state.writer.live().clone())
    }

    /// Gives seats to better disks, if there are any.
    fn change_voters(&self) -> Result<()> {
        let roster = self.journal.devices().roster();
        let is_due = roster.voters().former.is_some() || roster.better_seats().is_some();
        if !is_due || self.journal.quorum().check_access().is_err() {
            return Ok(());
        }
        change_voters(&self.journal, &mut self.lock_writer(), &self.stamper)
    }

    /// Begins this writer's epoch if that is possible by now, and replaces voters and replicas that have
    /// gone.
    pub fn replicate_journal(&self) -> Result<()> {
        let changed = self.change_voters();
        if self.journal.quorum().check().is_ok() {
            self.activate()?;
        }
        if self.journal.quorum().is_active() && self.journal.devices().available().is_ok() {
            self.lock_writer().replace_lost_replicas()?;
        }
        changed
    }

    /// Waits until the pool has its quorum and its epoch, or says why it will not.
    pub(super) fn wait_until_writable(&self) -> Result<()> {
        self.with_retries(|| Ok(()))
    }

    /// Runs `write` on a pool that has its quorum and its epoch. A write that fails has found out
    /// which disks are gone, so another attempt may wait for them or do without.
    pub(super) fn with_retries<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let mut attempts = 0;
        loop {
            if (self.journal.devices().roster().voters().former.is_some()
                || self.journal.quorum().check().is_err())
                && let Err(error) = self.change_voters()
            {
                log::warn!("cannot change the voters: {error}");
            }
            self.journal.quorum().wait()?;
            attempts += 1;
            match self.activate().and_then(|()| write()) {
                Err(PoolError::NoQuorum { .. }) if attempts < ATTEMPTS => {}
                result => return result,
            }
        }
    }

    /// Begins this writer's epoch and commits its first record, unless that has been done.
    fn activate(&self) -> Result<()> {
        if self.journal.quorum().is_active() {
            return Ok(());
        }
        let mut state = self.state.lock();
        if !self.journal.quorum().is_active() {
            let committed = state.writer.begin_epoch(&self.stamper).and_then(|()| {
                // The stamps may have shown that more disks are gone.
                self.journal.quorum().check()?;
                self.kv.lock().force_record();
                self.commit_locked(&mut state, Some(MAX_TAIL))
            });
            drop(state);
            committed.inspect_err(|error| self.note_failure(error))?;
            self.stamper.restamp_and_trim();
        }
        Ok(())
    }

    fn commit_up_to(&self, txn: u64) -> Result<()> {
        if self.is_durable(txn) {
            return Ok(());
        }
        let committed = self.with_retries(|| {
            let mut state = self.state.lock();
            self.write_unfinished(&mut state)?;
            if !self.is_durable(txn) {
                self.commit_locked(&mut state, Some(MAX_TAIL))?;
            }
            Ok(())
        });
        committed.inspect_err(|error| self.note_failure(error))
    }

    fn is_durable(&self, txn: u64) -> bool {
        self.durable_txn.load(Ordering::SeqCst) >= txn
    }

    fn note_failure(&self, error: &PoolError) {
        // A lack of disks shows in the status by itself, and ends when they are back.
        if self.journal.quorum().check().is_ok() {
            *self.failure.lock() = Some(error.to_string());
        }
    }

    fn commit_locked(&self, state: &mut CommitState, max_tail: Option<usize>) -> Result<()> {
        self.write_unfinished(state)?;
        let taken = self.take_pending(max_tail);
        self.buffer.resume();
        let (begun, tails) = taken?;
        let Batch { changes, effects: Effects { root, discarded }, last_txn } =
            begun.wait_for_readers();

        if !self.is_durable(last_txn) {
            let entry = state.writer.next_entry(root, changes, tails);
            state.unfinished = Some(Commit { entry, discarded, last_txn });
        }
        self.write_unfinished(state)
    }

    /// Seals the stripes that are too long for the journal. Then it takes the pending changes and
    /// the other stripes' new bytes at one instant, so that every extent in the record has its
    /// bytes.
    fn take_pending(&self, max_tail: Option<usize>) -> Result<(BegunCommit<'_>, Vec<Tail>)> {
        loop {
            let mut kv = self.kv.lock();
            let version = self.journal.devices().roster().version();
            if self.recorded_roster.load(Ordering::Relaxed) != version {
                kv.update(|txn| record_members(txn, self.journal.devices()))?;
                self.recorded_roster.store(version, Ordering::Relaxed);
            }
            if let Some(tails) = self.buffer.take_tails(max_tail) {
                if !tails.is_empty() {
                    kv.force_record();
                }
                return Ok((kv.begin_commit(), tails));
            }
            drop(kv);
            if !self.sealer.seal_next()? {
                self.buffer.wait_for_seals(max_tail);
            }
        }
    }

    /// Takes the unfinished commit, if there is one, through the journal to the index.
    fn write_unfinished(&self, state: &mut CommitState) -> Result<()> {
        let Some(commit) = &mut state.unfinished else { return Ok(()) };
        if state.writer.live().head() != commit.entry.lsn {
            state.writer.append(&commit.entry)?;
        }
        self.kv.finish_commit(&commit.entry.record.changes, commit.entry.lsn)?;
        self.deleter.add(&mut commit.discarded, self.journal.grace());
        state.unconfirmed = (!commit.entry.is_empty()).then(Instant::now);
        self.durable_txn.store(commit.last_txn, Ordering::SeqCst);
        state.unfinished = None;
        *self.failure.lock() = None;
        Ok(())
    }
}
