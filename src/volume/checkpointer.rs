//! Keeps the journal short, by merging its records into a new checkpoint when one is due.
//!
//! The index is not read for that, so a damaged index cannot reach the disks. The exception is a
//! checkpoint or a record that is beyond repair, of which the index is then the only copy.

use super::committer::Committer;
use super::record_faults;
use super::space::SpaceAccount;
use super::stripe_table::{StripeEditor, StripeTable};
use crate::error::{PoolError, Result};
use crate::format::{CheckpointRoot, FormatError};
use crate::journal::{CheckpointWriter, Journal, LiveJournal};
use crate::kv::KvStore;
use crate::prelude::*;

/// The journal's limit is a quarter of the checkpoint's size, so that rewriting stays cheap, and
/// within these bounds.
const JOURNAL_BYTES: RangeInclusive<u64> = 64 << 20..=256 << 20;
/// An idle pool makes a checkpoint sooner, which frees space and speeds up the next mount. Its
/// limit is an eighth of the checkpoint's size, within these bounds.
const IDLE_JOURNAL_BYTES: RangeInclusive<u64> = 1 << 20..=16 << 20;
/// A full pool makes one if it would free this much, or a 256th of the checkpoint if that is more.
const LEAST_GAIN_WHEN_FULL: u64 = 64 << 10;
const IDLE_SEGMENTS: usize = 16;
/// Each mount begins a segment, and the disks may be full for lack of inodes.
const IDLE_SEGMENTS_WHEN_FULL: usize = 2;
/// What a key and its value take in a checkpoint beyond their own bytes.
const ENTRY_FRAMING: u64 = 4;
/// Writers are not held up for a checkpoint this soon after one has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);
const SALVAGE_ATTEMPTS: usize = 4;

/// How much a checkpoint is needed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Urgency {
    None,
    /// It would free some space, as after a few deletions of large values.
    WhenFull,
    WhenIdle,
    Due,
    /// Writers wait for it.
    Overdue,
}

pub struct Checkpointer {
    journal: Arc<Journal>,
    kv: Arc<KvStore>,
    space: Arc<SpaceAccount>,
    committer: Arc<Committer>,
    /// Locked while a checkpoint is made or held off.
    running: Mutex<LastFailure>,
    /// The committer's count of dropped bytes at the last checkpoint, once there has been one.
    dropped_before: Mutex<Option<u64>>,
}

pub type LastFailure = Option<Instant>;

/// Where a new checkpoint's keys come from.
#[derive(Clone, Copy)]
enum KeySource {
    Journal,
    Index,
}

impl Checkpointer {
    pub fn new(
        journal: Arc<Journal>,
        kv: Arc<KvStore>,
        space: Arc<SpaceAccount>,
        committer: Arc<Committer>,
    ) -> Self {
        Self { journal, kv, space, committer, running: None.into(), dropped_before: None.into() }
    }

    /// Holds off checkpoints until the result is dropped, since one would free the records and the
    /// stripes that the caller is about to read.
    pub(super) fn hold(&self) -> MutexGuard<'_, LastFailure> {
        self.running.lock()
    }

    pub(super) fn is_busy(&self) -> bool {
        self.running.is_locked()
    }

    fn urgency(&self) -> Urgency {
        let (live, devices) = (self.journal.live(), self.journal.devices());
        let (journal, size) = (live.journal_bytes(), live.checkpoint_bytes());
        let within =
            |bytes: u64, bounds: RangeInclusive<u64>| bytes.clamp(*bounds.start(), *bounds.end());
        let limit = within(size / 4, JOURNAL_BYTES);
        let headroom = self.kv.read(|view| self.space.journal_headroom(view)).unwrap_or(0);
        if journal > (2 * limit).min(headroom.max(*IDLE_JOURNAL_BYTES.start())) {
            return Urgency::Overdue;
        }
        if journal > limit || live.has_unreadable_segment() {
            return Urgency::Due;
        }
        let least_gain = (size / 256).max(LEAST_GAIN_WHEN_FULL);
        // What earlier mounts dropped is not known, so a full pool gets one checkpoint to find out.
        let dropped = match (self.committer.dropped_bytes(), *self.dropped_before.lock()) {
            (all, Some(before)) => all.saturating_sub(before),
            (all, None) => all.saturating_add(least_gain),
        };
        let gain = journal.saturating_add(dropped);
        let is_full = self.space.limits().for_users <= 0;
        let is_worthwhile = gain > within(size / 8, IDLE_JOURNAL_BYTES)
            || live.segments.len() > if is_full { IDLE_SEGMENTS_WHEN_FULL } else { IDLE_SEGMENTS }
            || live.root.stripes.iter().any(|(_, it)| it.shards.len() < devices.geometry().n());
        if is_worthwhile && devices.is_complete() {
            Urgency::WhenIdle
        } else if gain > least_gain {
            Urgency::WhenFull
        } else {
            Urgency::None
        }
    }

    /// Holds up a caller who is making the journal outgrow its limit.
    pub fn keep_journal_short(&self) {
        if let Err(error) = self.checkpoint_if(Urgency::Overdue) {
            log::warn!("cannot shorten the journal: {error}");
        }
    }

    pub fn checkpoint_if(&self, least: Urgency) -> Result<()> {
        if self.urgency() < least || !self.journal.quorum().is_writable() {
            return Ok(());
        }
        let mut last_failure = self.hold();
        let has_just_failed = last_failure.is_some_and(|at| at.elapsed() < RETRY_DELAY);
        let holds_up_writer = matches!(least, Urgency::Overdue | Urgency::WhenFull);
        if self.urgency() < least || has_just_failed && holds_up_writer {
            return Ok(());
        }
        self.checkpoint_locked(&mut last_failure)
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_locked(&mut self.hold())
    }

    /// Until this has succeeded, nothing that follows an unreadable record is durable.
    pub(super) fn replace_unreadable_records(&self) -> Result<()> {
        // Another record can be found unreadable after the new checkpoint's base has been chosen.
        for _ in 0..SALVAGE_ATTEMPTS {
            if !self.journal.live().has_unreadable_segment() {
                return Ok(());
            }
            self.checkpoint()?;
        }
        Err(FormatError::Damaged("the journal keeps losing records").into())
    }

    /// Whether part of the checkpoint or of the journal is known to have too few copies to be read.
    pub(super) fn is_journal_damaged(&self) -> Result<bool> {
        let (live, readable) = (self.journal.live(), self.journal.devices().readable());
        for id in live.checkpoint_stripes() {
            let record = self.kv.read(|view| StripeTable::of(view).get(id))?;
            if record.is_some_and(|record| readable.margin(&record.placement()).is_none()) {
                return Ok(true);
            }
        }
        Ok(live.has_unreadable_segment())
    }

    fn checkpoint_locked(&self, last_failure: &mut LastFailure) -> Result<()> {
        let result = match self.checkpoint_from(KeySource::Journal) {
            Err(error @ (PoolError::JournalGap(_) | PoolError::Unreadable(_))) => {
                self.salvage(error)
            }
            result => result,
        };
        *last_failure = result.is_err().then(Instant::now);
        result
    }

    fn salvage(&self, error: PoolError) -> Result<()> {
        if let PoolError::JournalGap(number) = error {
            self.committer.lock_writer().recheck_record(number);
        }
        self.kv.update(|txn| record_faults(txn, self.journal.devices()))?;
        if !self.is_journal_damaged()? {
            return Err(error);
        }
        log::error!("metadata on the disks is beyond repair ({error}); saving it from the index");
        self.checkpoint_from(KeySource::Index)
    }

    fn fits(&self) -> Result<bool> {
        let (live, mut size) = (self.journal.live(), 0);
        if self.space.fits_checkpoint(live.checkpoint_bytes() + live.journal_bytes()) {
            return Ok(true);
        }
        // After many deletions it is far smaller than that.
        live.for_each_key(self.journal.stripes(), &mut |key, value| {
            size += (key.len() + value.len()) as u64 + ENTRY_FRAMING;
            Ok(())
        })?;
        Ok(self.space.fits_checkpoint(size))
    }

    fn checkpoint_from(&self, source: KeySource) -> Result<()> {
        // This also finishes an earlier checkpoint whose commit failed.
        self.committer.wait_until_writable().and_then(|()| self.committer.commit())?;
        // One that does not fit would only drain the reserves.
        if !self.is_journal_damaged()? && !self.fits()? {
            return Err(PoolError::Full);
        }
        let (dropped, live) = (self.committer.dropped_bytes(), self.committer.end_segment()?);
        log::debug!("writing a checkpoint");
        let mut writer = CheckpointWriter::new(&self.journal);
        let written = match source {
            KeySource::Journal => {
                live.for_each_key(self.journal.stripes(), &mut |k, v| writer.add(k, v))
            }
            // Keys that have changed since the base are set again by the records after it.
            KeySource::Index => self
                .kv
                .index()
                .all()
                .map_ok(|(k, v)| writer.add(&k, &v))
                .try_for_each(Result::flatten),
        };
        written
            .and_then(|()| self.switch_to(&mut writer, &live))
            .inspect_err(|_| writer.abandon())?;
        *self.dropped_before.lock() = Some(dropped);
        self.committer.commit()?;
        self.committer.stamper.restamp_and_trim();
        // The next one may be due at once, and needs the space of the last.
        self.committer.deleter.delete_freed();
        log::debug!("the checkpoint is done");
        Ok(())
    }

    fn switch_to(&self, writer: &mut CheckpointWriter, live: &LiveJournal) -> Result<()> {
        let (stripes, base, lineage) = (writer.finish()?, live.head(), live.lineage());
        // Files' data may be only in the records that are about to go.
        self.committer.seal_all()?;
        // Otherwise a crash would leave the index too old to be brought up to date.
        self.kv.index().flush()?;
        self.kv.update(|txn| {
            let mut table = StripeEditor::of(txn);
            live.checkpoint_stripes().into_iter().try_for_each(|id| table.free(id))?;
            stripes.iter().try_for_each(|(id, record)| table.insert(*id, record))?;
            txn.set_checkpoint(CheckpointRoot { base, lineage, stripes });
            Ok(())
        })
    }
}
