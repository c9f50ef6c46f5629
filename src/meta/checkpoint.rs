//! Checkpoints, which keep the journal short: the last one merged with the records since.
//!
//! None of this reads the index, so a damaged index cannot reach the truth.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::mem;

use itertools::Itertools;

use super::catalog::record_key;
use super::changes::{self, Change, Packed};
use super::journal::{Live, Root};
use super::{Meta, MetaError, Result};
use crate::disk::StripeId;
use crate::store::{Padded, Pin, Purpose, Store, StripeRecord, join, stripe_capacity};

/// The journal's bound, which grows with the checkpoint so that rewriting that stays cheap.
const JOURNAL_BYTES: std::ops::RangeInclusive<u64> = 64 << 20..=256 << 20;
/// A quiet pool has time for an early checkpoint, which frees space and speeds up the next mount.
const QUIET_JOURNAL_BYTES: u64 = 1 << 20;
const QUIET_SEGMENTS: usize = 16;
/// More than any one key and value.
const ENTRY_ROOM: usize = 128 << 10;

pub fn read_stripe(store: &Store, (id, record): &(StripeId, StripeRecord)) -> Result<Packed> {
    let mut pieces = Vec::new();
    store.read(*id, record, 0..record.len, &mut pieces)?;
    Packed::try_from(join(pieces)).map_err(MetaError::Damaged)
}

/// Calls `visit` on every key that exists as of the head of `live`, in order.
fn for_each_key(
    store: &Store,
    live: &Live,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let mut records = Vec::new();
    for segment in &live.segments {
        records.extend(segment.fetch(store)?.into_iter().map(|entry| entry.record.changes));
    }
    let numbered = records.iter().enumerate().map(|(number, changes)| {
        changes.iter().map(move |(key, value)| (key, Reverse(number), value))
    });
    let latest = numbered.kmerge().dedup_by(|a, b| a.0 == b.0);
    let mut newer = latest.map(|(key, _, value)| (key, value)).peekable();
    let mut emit = |(key, value): Change| value.map_or(Ok(()), |value| visit(key, value));
    for stripe in &live.root.stripes {
        for old in read_stripe(store, stripe)?.iter() {
            while let Some(change) = newer.next_if(|change| change.0 < old.0) {
                emit(change)?;
            }
            emit(newer.next_if(|change| change.0 == old.0).unwrap_or(old))?;
        }
    }
    newer.try_for_each(emit)
}

impl Meta {
    pub fn checkpoint_if_due(&self, quiet: bool) -> Result<()> {
        let due = {
            let live = &self.committer.lock().journal.live;
            let size: u64 = live.root.stripes.iter().map(|(_, record)| record.len as u64).sum();
            let bound = (size / 4).clamp(*JOURNAL_BYTES.start(), *JOURNAL_BYTES.end());
            let early = live.journal_bytes() > (size / 8).max(QUIET_JOURNAL_BYTES)
                || live.segments.len() > QUIET_SEGMENTS;
            live.journal_bytes() > bound || quiet && early
        };
        if due && self.is_writable() { self.checkpoint() } else { Ok(()) }
    }

    pub fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        // This also settles an earlier root whose commit failed.
        self.admit().and_then(|()| self.commit())?;
        let live = {
            let journal = &mut self.committer.lock().journal;
            journal.cut();
            journal.live.clone()
        };
        let mut pins = Vec::new();
        let switched = self.write_stripes(&live, &mut pins).and_then(|stripes| {
            // Data may live only in the records that are about to go.
            self.seal_all()?;
            self.index.flush()?;
            self.maintain(|txn| -> Result<()> {
                live.root.stripes.iter().try_for_each(|(id, _)| txn.free_stripe(*id))?;
                stripes.iter().try_for_each(|(id, record)| txn.add_stripe(*id, record))?;
                txn.view.pending.root = Some(Root { base: live.head(), stripes });
                Ok(())
            })
        });
        if switched.is_err() {
            self.state
                .write()
                .transact(|txn| pins.iter().try_for_each(|pin| txn.free_stripe(pin.id)))?;
        }
        switched?;
        self.commit()?;
        self.committer.lock().journal.restamp(&self.store)
    }

    /// The stripes are pinned so that they are not taken for orphans before a root names them.
    fn write_stripes(
        &self,
        live: &Live,
        pins: &mut Vec<Pin>,
    ) -> Result<Vec<(StripeId, StripeRecord)>> {
        let (mut stripes, mut bytes) = (Vec::new(), Vec::new());
        let mut seal = |bytes| -> Result<()> {
            let id = self.state.write().staging.new_id().ok_or(MetaError::ReadOnly)?;
            pins.push(self.store.pins.pin(id));
            let data = Padded::new(self.store.geometry, bytes);
            stripes.push((id, self.store.seal(id, Purpose::Checkpoint, &data)?));
            Ok(())
        };
        let nearly_full = stripe_capacity(self.store.geometry) - ENTRY_ROOM;
        for_each_key(&self.store, live, |key, value| {
            if bytes.len() >= nearly_full {
                seal(mem::take(&mut bytes))?;
            }
            bytes = changes::pack(mem::take(&mut bytes), (key, Some(value)));
            Ok(())
        })?;
        seal(bytes)?;
        Ok(stripes)
    }

    /// Frees those of `candidates` that nothing knows of: neither this process, nor the journal
    /// and checkpoint. The index alone is not proof enough to delete on.
    pub fn free_orphans(&self, candidates: &BTreeSet<StripeId>) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        let live = self.committer.lock().journal.live.clone();
        let mut unknown: std::collections::BTreeMap<_, _> =
            candidates.iter().map(|&id| (record_key(id).0, id)).collect();
        for_each_key(&self.store, &live, |key, _| {
            unknown.remove(key);
            Ok(())
        })?;
        self.maintain(|txn| {
            for id in unknown.into_values() {
                if !self.knows(txn, id)? {
                    txn.free_stripe(id)?;
                }
            }
            Ok(())
        })
    }

    /// Whether the stripe is recorded, or on its way to being so.
    pub fn knows(&self, view: &super::View, id: StripeId) -> Result<bool> {
        Ok(view.staging.data(id).is_some()
            || self.store.pins.holds(id)
            || view.stripe(id)?.is_some())
    }
}
