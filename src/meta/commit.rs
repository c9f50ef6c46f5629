//! Makes pending changes durable: the stripes that they name, then one journal record, and only
//! then the index.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::changes::{Changes, Packed};
use super::journal::{Entry, Journal, Live, Tail};
use super::view::Pending;
use super::{Meta, MetaError, PENDING_MEMORY, Result};
use crate::disk::StripeId;

/// A commit journals up to this much of an open stripe, and seals one that has more.
const MAX_TAIL: usize = 512 << 10;
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const EARLY_COMMIT: Duration = Duration::from_secs(4);

/// Whoever holds this is the only one who writes to the journal.
pub struct Committer {
    pub journal: Journal,
    /// A commit that has failed so far. It goes before any other.
    unfinished: Option<Commit>,
    /// The last batch that is durable.
    version: u64,
}

struct Commit {
    entry: Entry,
    changes: Arc<Changes>,
    freed: Vec<StripeId>,
    version: u64,
}

impl Committer {
    pub fn new(journal: Journal) -> Self {
        Self { journal, unfinished: None, version: 0 }
    }
}

impl Meta {
    /// Returns once all that users have changed so far is durable. Callers that overlap share a
    /// commit.
    pub fn sync(&self) -> Result<()> {
        let version = self.state.read().promised;
        self.commit_up_to(version)?;
        self.checkpoint_if_ruined()
    }

    /// Like [`Self::sync`], also for what a crash left visible: its last record may be on one disk
    /// alone, until this writer's first.
    pub fn sync_all_seen(&self) -> Result<()> {
        let is_unproven = || self.live.get().head() != self.store.members.marks().floor;
        if self.check_access().is_ok() && !self.is_active() && is_unproven() {
            self.await_writable()?;
        }
        self.sync()
    }

    /// Like [`Self::sync`], for bookkeeping too.
    pub fn commit(&self) -> Result<()> {
        let version = self.state.read().version;
        self.commit_up_to(version)
    }

    fn commit_up_to(&self, version: u64) -> Result<()> {
        if self.committer.lock().version >= version {
            return Ok(());
        }
        self.with_retries(|| {
            let mut committer = self.committer.lock();
            self.finish(&mut committer)?;
            if committer.version < version {
                self.commit_locked(&mut committer, Some(MAX_TAIL))?;
            }
            Ok(())
        })
        .inspect_err(|error| self.note_failure(error))
    }

    /// Why the last commit failed, unless a later one has succeeded.
    pub fn commit_failure(&self) -> Option<String> {
        self.commit_failure.lock().clone()
    }

    fn note_failure(&self, error: &MetaError) {
        // A lack of disks speaks for itself, and ends when they are back.
        if self.check_quorum().is_ok() {
            *self.commit_failure.lock() = Some(error.to_string());
        }
    }

    /// One attempt, by a writer that is active.
    pub(super) fn commit_now(&self) -> Result<()> {
        self.commit_locked(&mut self.committer.lock(), Some(MAX_TAIL))
    }

    /// Commits with every stripe sealed, so that no data depends on the journal.
    pub fn seal_all(&self) -> Result<()> {
        self.with_retries(|| self.commit_locked(&mut self.committer.lock(), None))
    }

    /// Commits if changes have waited long enough, if space waits on them, or if a writer would
    /// soon have to.
    pub fn commit_if_due(&self) -> Result<()> {
        let due = self.read(|view| {
            let Pending { freed, memory, .. } = &view.pending;
            let retry = !view.committing.is_empty();
            retry || !freed.is_empty() || *memory > PENDING_MEMORY.end() / 2
        });
        let due = due || self.has_waited(COMMIT_INTERVAL);
        if due && self.is_writable() { self.commit() } else { Ok(()) }
    }

    /// For a writer who has just filled a stripe. A timed commit would cut its next one short, and
    /// short stripes cost more to repair. If this fails, the timed one tries again.
    pub(super) fn commit_between_stripes(&self) {
        if self.has_waited(EARLY_COMMIT)
            && let Err(error) = self.commit()
        {
            log::warn!("cannot commit yet: {error}");
        }
    }

    fn has_waited(&self, time: Duration) -> bool {
        self.read(|view| view.pending.since.is_some_and(|since| since.elapsed() >= time))
    }

    /// Starts this writer's epoch. Its first record buries whatever was never acknowledged.
    pub(super) fn activate(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        if self.is_active() {
            return Ok(());
        }
        let note = |error: &MetaError| self.note_failure(error);
        let epoch = committer.journal.begin_epoch(&self.store).inspect_err(note)?;
        self.state.write().mark_changed();
        self.commit_locked(&mut committer, Some(MAX_TAIL)).inspect_err(note)?;
        self.state.write().staging.begin_epoch(epoch);
        drop(committer);
        self.tidy();
        Ok(())
    }

    /// Ends the current segment at a record that the index has too, and returns all up to there.
    pub(super) fn cut_journal(&self) -> Result<Live> {
        let mut committer = self.committer.lock();
        self.finish(&mut committer)?;
        committer.journal.cut();
        Ok(committer.journal.live.clone())
    }

    fn commit_locked(&self, committer: &mut Committer, max_tail: Option<usize>) -> Result<()> {
        self.finish(committer)?;
        let taken = self.take_pending(max_tail);
        if mem::take(&mut self.state.write().staging.paused) {
            self.staging_changed.raise();
        }
        let (pending, changes, tails, version) = taken?;
        self.shed.fetch_add(pending.shed, Ordering::Relaxed);
        if version > committer.version {
            let entry = committer.journal.next_entry(pending.root, Packed::of(&changes), tails);
            committer.unfinished = Some(Commit { entry, changes, freed: pending.freed, version });
        }
        self.finish(committer)
    }

    /// Waits for the seals that the commit needs, then takes all that is pending at one instant.
    fn take_pending(
        &self,
        max_tail: Option<usize>,
    ) -> Result<(Pending, Arc<Changes>, Vec<Tail>, u64)> {
        loop {
            let listener = self.staging_changed.listen();
            let mut state = self.state.write();
            if !state.staging.close_for_commit(max_tail) {
                state.transact(|txn| txn.record_members(&self.store))?;
                let tails = state.staging.take_tails();
                if !tails.is_empty() {
                    state.mark_changed();
                }
                let mut pending = mem::take(&mut state.pending);
                state.committing = Arc::new(mem::take(&mut pending.changes));
                return Ok((pending, state.committing.clone(), tails, state.version));
            }
            if !mem::replace(&mut state.staging.paused, true) {
                self.staging_changed.raise();
            }
            drop(state);
            self.seal_or_wait(listener)?;
        }
    }

    fn finish(&self, committer: &mut Committer) -> Result<(), MetaError> {
        let Some(commit) = &mut committer.unfinished else { return Ok(()) };
        if committer.journal.live.head() != commit.entry.position {
            committer.journal.append(&self.store, &commit.entry)?;
        }
        self.index.apply(&commit.changes, commit.entry.position)?;
        self.state.write().committing = Arc::default();
        self.deletable.lock().append(&mut commit.freed);
        committer.version = commit.version;
        committer.unfinished = None;
        *self.commit_failure.lock() = None;
        Ok(())
    }
}
