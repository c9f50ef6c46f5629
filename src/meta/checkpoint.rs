//! Checkpoints, which keep the journal short: the last one merged with the records since.
//!
//! The index is not read, so a damaged index cannot reach the truth. The exception is a truth
//! that is itself beyond repair, of which the index is then the only copy.

use std::mem;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::changes;
use super::journal::{Live, Root};
use super::{Meta, MetaError, Result};
use crate::disk::{JOURNAL_RESERVE, StripeId};
use crate::store::{Padded, Pin, Purpose, Shortfall, StoreError, StripeRecord, stripe_capacity};

/// The journal's bound, which grows with the checkpoint so that rewriting that stays cheap.
const JOURNAL_BYTES: std::ops::RangeInclusive<u64> = 64 << 20..=256 << 20;
/// A quiet pool has time for an early checkpoint, which frees space and speeds up the next mount.
const QUIET_JOURNAL_BYTES: u64 = 1 << 20;
/// A mount reads the whole journal, so a quiet pool keeps no more than this, however large it is.
const MAX_QUIET_JOURNAL_BYTES: u64 = 16 << 20;
const FULL_JOURNAL_BYTES: u64 = 64 << 10;
const QUIET_SEGMENTS: usize = 16;
/// Each mount begins one, and the disks may be full for want of inodes.
const QUIET_SEGMENTS_WHEN_FULL: usize = 2;
/// More than any one key and value.
const ENTRY_ROOM: usize = 128 << 10;
const ENTRY_FRAMING: u64 = 4;
/// Writers are not held up for a checkpoint this soon after one has failed.
const REST: Duration = Duration::from_secs(5);

/// How much a checkpoint is needed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Urgency {
    None,
    /// A few deletions can leave much of the last one dead.
    WhenFull,
    WhenQuiet,
    Due,
    /// Writers wait for it.
    Overdue,
}

/// Held while a checkpoint is made, or while the records before the next one are being read.
#[derive(Default)]
pub struct Checkpointing {
    failed: Option<Instant>,
}

#[derive(Clone, Copy)]
enum Source {
    Truth,
    Index,
}

/// The journal and shed bytes above which a full pool makes a checkpoint.
pub fn worthwhile_when_full(live: &Live) -> u64 {
    (live.checkpoint_bytes() / 256).max(FULL_JOURNAL_BYTES)
}

impl Meta {
    /// What the journal may grow by and still leave room for deletions and for the checkpoint that
    /// ends it, or `None` if a disk has no room for that checkpoint even now.
    pub(super) fn journal_room(&self) -> Option<u64> {
        let share = self.live.get().checkpoint_bytes() / self.store.geometry_at_hand().k() as u64;
        self.store.members.least_room().checked_sub(JOURNAL_RESERVE + share)
    }

    /// Those that every file depends on.
    pub fn checkpoint_stripes(&self) -> Vec<StripeId> {
        self.live.get().root.stripes.iter().map(|(id, _)| *id).collect()
    }

    fn urgency(&self) -> Urgency {
        let live = self.live.get();
        let (journal, size) = (live.journal_bytes(), live.checkpoint_bytes());
        let bound = (size / 4).clamp(*JOURNAL_BYTES.start(), *JOURNAL_BYTES.end());
        let gain = journal.saturating_add(self.shed.load(Ordering::Relaxed));
        let is_narrow =
            |(_, record): &(_, StripeRecord)| record.shards.len() < self.store.geometry.n();
        let is_full = self.store.members.free_bytes() <= 0;
        let segments = if is_full { QUIET_SEGMENTS_WHEN_FULL } else { QUIET_SEGMENTS };
        let worthwhile = gain > (size / 8).clamp(QUIET_JOURNAL_BYTES, MAX_QUIET_JOURNAL_BYTES)
            || live.segments.len() > segments
            || live.root.stripes.iter().any(is_narrow);
        let cramped = journal > self.journal_room().unwrap_or(0).max(QUIET_JOURNAL_BYTES);
        if journal > 2 * bound || cramped {
            Urgency::Overdue
        } else if journal > bound || live.is_ruined() {
            Urgency::Due
        } else if worthwhile && self.store.is_complete() {
            Urgency::WhenQuiet
        } else if gain > worthwhile_when_full(&live) {
            Urgency::WhenFull
        } else {
            Urgency::None
        }
    }

    /// Holds up a caller who is making the journal outgrow its bounds.
    pub fn keep_journal_short(&self) {
        if let Err(error) = self.checkpoint_if(Urgency::Overdue) {
            log::warn!("cannot shorten the journal: {error}");
        }
    }

    pub fn checkpoint_if(&self, least: Urgency) -> Result<()> {
        if self.urgency() < least || !self.is_writable() {
            return Ok(());
        }
        let mut checkpointing = self.checkpointing.lock();
        let resting = checkpointing.failed.is_some_and(|at| at.elapsed() < REST);
        if self.urgency() < least
            || resting && matches!(least, Urgency::Overdue | Urgency::WhenFull)
        {
            return Ok(());
        }
        self.checkpoint_locked(&mut checkpointing)
    }

    /// Until this has succeeded, nothing that follows a ruined record is durable.
    pub(super) fn checkpoint_if_ruined(&self) -> Result<()> {
        // A record can be found ruined after the new checkpoint's base has been chosen.
        for _ in 0..super::ATTEMPTS {
            if !self.live.get().is_ruined() {
                return Ok(());
            }
            self.checkpoint()?;
        }
        Err(MetaError::Damaged("the journal keeps losing records"))
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_locked(&mut self.checkpointing.lock())
    }

    fn checkpoint_locked(&self, checkpointing: &mut Checkpointing) -> Result<()> {
        let result = match self.checkpoint_from(Source::Truth) {
            Err(
                error @ (MetaError::JournalGap(_) | MetaError::Store(StoreError::Unreadable(_))),
            ) => self.salvage(error),
            result => result,
        };
        checkpointing.failed = result.is_err().then(Instant::now);
        result
    }

    fn salvage(&self, error: MetaError) -> Result<()> {
        if let MetaError::JournalGap(number) = error {
            self.committer.lock().journal.doubt(&self.store, number);
        }
        self.note_suspects()?;
        if !self.is_truth_damaged()? {
            return Err(error);
        }
        log::error!("metadata on the disks is beyond repair ({error}); saving it from the index");
        self.checkpoint_from(Source::Index)
    }

    /// Whether part of the checkpoint or of the journal is known to have too few copies to be read.
    pub(super) fn is_truth_damaged(&self) -> Result<bool> {
        let (live, readers) = (self.live.get(), self.store.members.readers());
        for (id, _) in &live.root.stripes {
            let record = self.read(|view| view.stripe(*id))?;
            if record.is_some_and(|record| record.placement().margin(&readers).is_none()) {
                return Ok(true);
            }
        }
        Ok(live.is_ruined())
    }

    fn checkpoint_fits(&self) -> Result<bool> {
        let (live, k) = (self.live.get(), self.store.geometry_at_hand().k() as u64);
        let room = self.store.members.least_room().saturating_sub(JOURNAL_RESERVE);
        let mut size = live.checkpoint_bytes() + live.journal_bytes();
        // After many deletions it is far smaller than that.
        if size / k > room {
            size = 0;
            live.for_each_key(&self.store, |key, value| {
                size += (key.len() + value.len()) as u64 + ENTRY_FRAMING;
                Ok(())
            })?;
        }
        Ok(size / k <= room)
    }

    fn checkpoint_from(&self, source: Source) -> Result<()> {
        // This also settles an earlier root whose commit failed.
        self.await_writable().and_then(|()| self.commit())?;
        // One that does not fit would only drain the reserves.
        if !self.is_truth_damaged()? && !self.checkpoint_fits()? {
            return Err(StoreError::Full.into());
        }
        let shed = self.shed.load(Ordering::Relaxed);
        let live = self.cut_journal()?;
        log::debug!("writing a checkpoint");
        let mut pins = Vec::new();
        let switched = self.write_stripes(&live, source, &mut pins).and_then(|stripes| {
            // Data may live only in the records that are about to go.
            self.seal_all()?;
            // Or else a crash would leave the index too old to be brought up to date.
            self.index.flush()?;
            self.maintain(|txn| -> Result<()> {
                live.root.stripes.iter().try_for_each(|(id, _)| txn.free_stripe(*id))?;
                stripes.iter().try_for_each(|(id, record)| txn.add_stripe(*id, record))?;
                let (base, lineage) = (live.head(), live.lineage());
                txn.view.pending.root = Some(Root { base, lineage, stripes });
                Ok(())
            })
        });
        if switched.is_err() {
            // No record names them, and the next attempt may need their room.
            self.store.delete(&pins.iter().map(|pin| pin.id).collect::<Vec<_>>());
        }
        switched?;
        self.shed.fetch_sub(shed, Ordering::Relaxed);
        self.commit()?;
        self.tidy();
        // The next one may be due at once, and needs the room of the last.
        self.delete_freed();
        log::debug!("the checkpoint is done");
        Ok(())
    }

    /// The stripes are pinned so that they are not taken for orphans before a root names them.
    fn write_stripes(
        &self,
        live: &Live,
        source: Source,
        pins: &mut Vec<Pin>,
    ) -> Result<Vec<(StripeId, StripeRecord)>> {
        let (geometry, mut stripes, mut bytes) =
            (self.store.geometry_at_hand(), Vec::new(), Vec::new());
        let mut seal = |bytes: Vec<u8>| -> Result<()> {
            let id = self.state.write().staging.new_id().ok_or(MetaError::ReadOnly)?;
            pins.push(self.store.pins.pin(id));
            let data = Padded::new(geometry, bytes.into());
            stripes.push((id, self.store.seal(id, Purpose::Checkpoint, &data, Shortfall::Width)?));
            Ok(())
        };
        let nearly_full = stripe_capacity(geometry) - ENTRY_ROOM;
        let mut add = |key: &[u8], value: &[u8]| {
            if bytes.len() >= nearly_full {
                seal(mem::take(&mut bytes))?;
            }
            bytes = changes::pack(mem::take(&mut bytes), (key, Some(value)));
            Ok(())
        };
        match source {
            Source::Truth => live.for_each_key(&self.store, add)?,
            // Keys that have moved on from the base are set again by the records after it.
            Source::Index => self.index.all().try_for_each(|e| e.and_then(|(k, v)| add(&k, &v)))?,
        }
        seal(bytes)?;
        Ok(stripes)
    }
}
