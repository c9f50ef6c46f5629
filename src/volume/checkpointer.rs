//! Keeps the journal short by making its changes a run of the checkpoint.
//!
//! The index is not read for that, so a damaged index cannot reach the disks. The exception is a
//! checkpoint or a record that is beyond repair, of which the index is then the only copy.

use super::checkpoint_policy::{
    GARBAGE_PER_TOMBSTONE, IDLE_JOURNAL_BYTES, Scope, Urgency, journal_limits,
};
use super::committer::Committer;
use super::record_faults;
use super::space::SpaceAccount;
use super::stripe_table::{StripeEditor, StripeTable};
use crate::error::{PoolError, Result};
use crate::format::*;
use crate::journal::{Journal, Metadata, RunWriter};
use crate::kv::{KvStore, Txn};
use crate::prelude::*;

/// A full pool makes one if it would free this much, or a 256th of the checkpoint if that is more.
const LEAST_GAIN_WHEN_FULL: u64 = 64 << 10;
/// In a bucket each record is an object, which a mount must list and a checkpoint delete.
const MAX_RECORDS_IN_BUCKETS: u64 = 4096;
const IDLE_SEGMENTS: usize = 16;
/// Each mount begins a segment, and the disks may be full for lack of inodes.
const IDLE_SEGMENTS_WHEN_FULL: usize = 2;
/// What a key and its value take in a checkpoint beyond their own bytes.
const ENTRY_FRAMING: u64 = 4;
/// Writers are not held up for a checkpoint this soon after one has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);
const SALVAGE_ATTEMPTS: usize = 4;

pub struct Checkpointer {
    pub(super) journal: Arc<Journal>,
    kv: Arc<KvStore>,
    pub(super) space: Arc<SpaceAccount>,
    pub(super) committer: Arc<Committer>,
    /// Locked by whoever replaces the root, and during all of a checkpoint.
    pub(super) running: Mutex<LastFailure>,
    has_made_one: AtomicBool,
}

type LastFailure = Option<Instant>;

/// Where a new run's keys come from.
#[derive(Clone, Copy)]
enum KeySource {
    Disks(Scope),
    Index,
}

impl Checkpointer {
    pub fn new(
        journal: Arc<Journal>,
        kv: Arc<KvStore>,
        space: Arc<SpaceAccount>,
        committer: Arc<Committer>,
    ) -> Self {
        let (running, has_made_one) = Default::default();
        Self { journal, kv, space, committer, running, has_made_one }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.running.is_locked()
    }

    /// `wanted`, if the pool's format has runs.
    fn possible(&self, wanted: Scope) -> Scope {
        if self.journal.devices().written_format() == FormatVersion::V1 {
            Scope::All
        } else {
            wanted
        }
    }

    fn dropped_bytes(&self) -> Result<u64> {
        Ok(self.kv.read(|view| view.get(&keys::dropped_bytes()))?.unwrap_or(0))
    }

    fn urgency(&self) -> (Urgency, Scope) {
        let (live, devices) = (self.journal.live(), self.journal.devices());
        let (journal, size, runs) =
            (live.journal_bytes(), live.checkpoint_bytes(), &live.root.runs);
        let scope = self.possible(Scope::cheapest(runs));
        let (limit, idle_limit) = journal_limits(if scope == Scope::All { size } else { 0 });
        let headroom = self.kv.read(|view| self.space.journal_headroom(view)).unwrap_or(0);
        if journal > (2 * limit).min(headroom.max(*IDLE_JOURNAL_BYTES.start())) {
            return (Urgency::Overdue, scope);
        }
        let records = live.head().number.saturating_sub(live.root.base.number);
        let has_many_objects = records > MAX_RECORDS_IN_BUCKETS && devices.has_buckets();
        if journal > limit || has_many_objects || live.has_unreadable_segment() {
            return (Urgency::Due, scope);
        }
        let least_gain = (size / 256).max(LEAST_GAIN_WHEN_FULL);
        let gain = journal.saturating_add(self.dropped_bytes().unwrap_or(0));
        let is_full = self.space.limits().for_users <= 0;
        // The first release does not count what it drops, so a full pool gets one checkpoint to find out.
        let is_unknown = !self.has_made_one.load(Ordering::Relaxed);
        let is_worthwhile = gain > idle_limit
            || live.segments.len() > if is_full { IDLE_SEGMENTS_WHEN_FULL } else { IDLE_SEGMENTS };
        // Each later run may repeat keys of the first.
        let in_runs = runs
            .iter()
            .skip(1)
            .fold(0, |sum, run| run.bytes().max(run.garbage).saturating_add(sum));
        if is_worthwhile && devices.is_complete() {
            (Urgency::WhenIdle, scope)
        } else if is_unknown || gain.saturating_add(in_runs) > least_gain {
            (Urgency::WhenFull, scope)
        } else {
            (Urgency::None, scope)
        }
    }

    /// Holds up a caller who is making the journal outgrow its limit.
    pub fn keep_journal_short(&self) {
        if let Err(error) = self.checkpoint_if(Urgency::Overdue) {
            log::warn!("cannot shorten the journal: {error}");
        }
    }

    pub fn checkpoint_if(&self, least: Urgency) -> Result<()> {
        if self.urgency().0 < least || !self.journal.quorum().is_writable() {
            return Ok(());
        }
        let mut last_failure = self.running.lock();
        let has_just_failed = last_failure.is_some_and(|at| at.elapsed() < RETRY_DELAY);
        let holds_up_writer = matches!(least, Urgency::Overdue | Urgency::WhenFull);
        let (urgency, scope) = self.urgency();
        if urgency < least || has_just_failed && holds_up_writer {
            return Ok(());
        }
        // Only a single run is free of garbage. On disks that are short of space, one more run
        // would also eat into the space that merging them takes.
        let live = self.journal.live();
        let has_space =
            self.space.fits_checkpoint(live.checkpoint_bytes() + 2 * live.journal_bytes());
        let must_shrink = least == Urgency::WhenFull || !has_space;
        self.checkpoint_locked(&mut last_failure, if must_shrink { Scope::All } else { scope })
    }

    pub fn checkpoint(&self, scope: Scope) -> Result<()> {
        self.checkpoint_locked(&mut self.running.lock(), self.possible(scope))
    }

    /// Until this has succeeded, nothing that follows an unreadable record is durable.
    pub(super) fn replace_unreadable_records(&self) -> Result<()> {
        // Another record can be found unreadable after the new checkpoint's base has been chosen.
        for _ in 0..SALVAGE_ATTEMPTS {
            if !self.journal.live().has_unreadable_segment() {
                return Ok(());
            }
            self.checkpoint(Scope::All)?;
        }
        Err(FormatError::Damaged("the journal keeps losing records").into())
    }

    /// Whether part of the checkpoint or of the journal is known to have too few copies to be read.
    pub fn is_journal_damaged(&self) -> Result<bool> {
        let (live, readable) = (self.journal.live(), self.journal.devices().readable());
        for id in live.checkpoint_stripes() {
            let record = self.kv.read(|view| StripeTable::of(view).get(id))?;
            if record.is_some_and(|record| readable.margin(&record.placement()).is_none()) {
                return Ok(true);
            }
        }
        Ok(live.has_unreadable_segment())
    }

    fn checkpoint_locked(&self, last_failure: &mut LastFailure, scope: Scope) -> Result<()> {
        let result =
            self.checkpoint_from(KeySource::Disks(scope)).or_else(|error| self.salvage(error));
        *last_failure = result.is_err().then(Instant::now);
        result
    }

    /// Gets over `error` if it shows the metadata on the disks to be beyond repair.
    pub(super) fn salvage(&self, error: PoolError) -> Result<()> {
        match error {
            PoolError::JournalGap(number) => self.committer.lock_writer().recheck_record(number),
            PoolError::Unreadable(_) => {}
            error => return Err(error),
        }
        self.kv.update(|txn| record_faults(txn, self.journal.devices()))?;
        if !self.is_journal_damaged()? {
            return Err(error);
        }
        log::error!("metadata on the disks is beyond repair ({error}); saving it from the index");
        self.checkpoint_from(KeySource::Index)
    }

    fn fits(&self, scope: Scope) -> Result<bool> {
        let (live, mut size) = (self.journal.live(), 0);
        let rewritten = if scope == Scope::All { live.checkpoint_bytes() } else { 0 };
        if self.space.fits_checkpoint(rewritten + live.journal_bytes()) {
            return Ok(true);
        }
        // After many deletions it is far smaller than that.
        Metadata::at(&self.journal, live)?.for_each_key(|key, value| {
            size += (key.len() + value.len()) as u64 + ENTRY_FRAMING;
            Ok(())
        })?;
        Ok(scope == Scope::All && self.space.fits_checkpoint(size))
    }

    fn checkpoint_from(&self, source: KeySource) -> Result<()> {
        // This also finishes an earlier checkpoint whose commit failed.
        self.committer.wait_until_writable().and_then(|()| self.committer.commit())?;
        let is_damaged = self.is_journal_damaged()?;
        let scope = match source {
            KeySource::Disks(scope) if !is_damaged => scope,
            _ => Scope::All,
        };
        // One that does not fit would only drain the reserves.
        if !is_damaged && !self.fits(scope)? {
            return Err(PoolError::Full);
        }
        let (dropped, live) = (self.dropped_bytes()?, Arc::new(self.committer.end_segment()?));
        log::debug!("writing a checkpoint");
        let count = live.root.runs.len();
        let replaced = if scope == Scope::All { 0..count } else { count..count };

        let mut writer = RunWriter::new(&self.journal);
        let mut write = || {
            let tombstones = match source {
                KeySource::Disks(_) => copy_changes(
                    &Metadata::at(&self.journal, live.clone())?,
                    replaced.clone(),
                    &mut writer,
                    || false,
                )?,
                // Keys that have changed since the base are set again by the records after it.
                KeySource::Index => {
                    let added = self
                        .kv
                        .index()
                        .all()
                        .map_ok(|(key, value)| writer.add((&key, Some(&value))));
                    added.map(Result::flatten).try_collect().map(|()| 0)?
                }
            };
            let garbage = dropped.saturating_add(tombstones * GARBAGE_PER_TOMBSTONE);
            let run = Run { stripes: writer.finish()?, garbage };
            // Files' data may be only in the records that are about to go.
            self.committer.seal_all()?;
            // Otherwise a crash would leave the index too old to be brought up to date.
            self.kv.index().flush()?;
            let root = CheckpointRoot {
                base: live.head(),
                lineage: live.lineage(),
                runs: live.root.runs.clone(),
            };
            self.replace_runs(root, replaced.clone(), run, dropped)
        };
        write().inspect_err(|_| writer.abandon())?;
        drop(writer);
        self.has_made_one.store(true, Ordering::Relaxed);
        self.committer.commit()?;
        self.committer.stamper.restamp_and_trim();
        // The next one may be due at once, and needs the space of the last.
        self.committer.deleter.delete_discarded();
        log::debug!("the checkpoint is done");
        Ok(())
    }

    /// Runs a transaction that moves shards of the checkpoint, and has the root say where to.
    pub fn update_with_root(&self, body: impl FnOnce(&mut Txn) -> Result<()>) -> Result<()> {
        let _running = self.running.lock();
        // A checkpoint whose commit failed has yet to replace the root.
        self.committer.commit()?;
        let root = CheckpointRoot::clone(&self.journal.live().root);
        self.kv.update(|txn| body(txn).and_then(|()| set_root(txn, root)))
    }

    /// Has the next commit name `root`, with `new` in the place of some of its runs. `new` accounts for
    /// this many of the `dropped` bytes.
    pub(super) fn replace_runs(
        &self,
        mut root: CheckpointRoot,
        replaced: Range<usize>,
        mut new: Run,
        dropped: u64,
    ) -> Result<()> {
        if replaced.start == 0 {
            new.garbage = 0;
        }
        self.kv.update(|txn| {
            let mut table = StripeEditor::of(txn);
            new.stripes.iter().try_for_each(|stripe| table.insert(stripe.id, &stripe.record))?;
            let old = root.runs.splice(replaced, Some(new).filter(|run| !run.stripes.is_empty()));
            old.flat_map(|run| run.stripes).try_for_each(|stripe| table.free(stripe.id))?;

            if let Some(before) = txn.get(&keys::dropped_bytes())?.filter(|_| dropped > 0) {
                txn.put(keys::dropped_bytes(), &before.saturating_sub(dropped));
            }
            set_root(txn, root)
        })
    }
}

/// The root's copies of the records are all that a pool with no index has to go by.
fn set_root(txn: &mut Txn, mut root: CheckpointRoot) -> Result<()> {
    for RunStripe { id, record, .. } in root.runs.iter_mut().flat_map(|run| &mut run.stripes) {
        if let Some(current) = StripeTable::of(txn).get(*id)? {
            *record = current;
        }
    }
    txn.set_checkpoint(root);
    Ok(())
}

/// Writes the changes in these runs and in the journal, and returns the bytes of their tombstones.
pub(super) fn copy_changes(
    from: &Metadata,
    runs: Range<usize>,
    to: &mut RunWriter,
    stop: impl Fn() -> bool,
) -> Result<u64> {
    let (is_oldest, mut changes, mut tombstones) = (runs.start == 0, from.changes(runs, &[])?, 0);
    while let Some((key, value)) = changes.next_change()? {
        if stop() {
            return Err(PoolError::Interrupted);
        }
        if value.is_none() {
            tombstones += key.len() as u64 + ENTRY_FRAMING / 2;
        }
        if value.is_some() || !is_oldest {
            to.add((key, value))?;
        }
    }
    Ok(tombstones)
}
