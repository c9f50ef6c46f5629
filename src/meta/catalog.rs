//! The keys that describe stripes: their records, how much of each is in use, and a census by
//! placement.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Key, Result, Table, Txn, View};
use crate::disk::StripeId;
use crate::store::{Placement, Shares, StripeRecord};

/// A stripe with a smaller share of live bytes is compacted.
const MIN_LIVE_PERCENT: u64 = 75;
/// The same, for a pool that has run out of room.
const MIN_LIVE_PERCENT_WHEN_FULL: u64 = 95;
/// Stripes of less than this part of a full one are merged.
const TINY_PART: usize = 16;

/// Totals over the stripes with one placement.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    pub stripes: u64,
    /// Data bytes, live or dead.
    pub bytes: u64,
}

/// Bytes in stripes that no file refers to any more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dead {
    pub all: u64,
    /// Those that a full pool would get back by compacting.
    pub reclaimable: u64,
}

impl Dead {
    pub fn of(len: u64, usage: u64) -> Self {
        let all = len.saturating_sub(usage);
        let is_dented = is_below(usage, len, MIN_LIVE_PERCENT_WHEN_FULL);
        Self { all, reclaimable: if is_dented { all } else { 0 } }
    }

    pub fn combine(self, other: Self, by: fn(u64, u64) -> u64) -> Self {
        Self { all: by(self.all, other.all), reclaimable: by(self.reclaimable, other.reclaimable) }
    }
}

fn is_below(usage: u64, len: u64, percent: u64) -> bool {
    usage < len * percent / 100
}

pub(super) fn record_key(id: StripeId) -> Key<StripeRecord> {
    Key::new(Table::Stripe).stripe(id)
}

fn usage_key(id: StripeId) -> Key<u64> {
    Key::new(Table::Usage).stripe(id)
}

fn wasteful_key(id: StripeId) -> Key<()> {
    Key::new(Table::Wasteful).stripe(id)
}

fn dented_key(id: StripeId) -> Key<()> {
    Key::new(Table::Dented).stripe(id)
}

fn tiny_key(id: StripeId) -> Key<()> {
    Key::new(Table::Tiny).stripe(id)
}

fn placement_key<T>(table: Table, placement: &Placement) -> Key<T> {
    Key::new(table).bytes(&postcard::to_stdvec(placement).expect("plain data"))
}

impl View {
    pub fn stripe(&self, id: StripeId) -> Result<Option<StripeRecord>> {
        self.get(&record_key(id))
    }

    pub fn stripes_from(
        &self,
        start: StripeId,
        limit: usize,
    ) -> Result<Vec<(StripeId, StripeRecord)>> {
        let found = self.scan(&Key::new(Table::Stripe), &record_key(start)).take(limit);
        found.map(|entry| entry.and_then(|(mut key, record)| Ok((key.stripe()?, record)))).collect()
    }

    /// Bytes of the stripe that files still refer to.
    pub fn usage(&self, id: StripeId) -> Result<u64> {
        Ok(self.get(&usage_key(id))?.unwrap_or(0))
    }

    /// Whether any file may have bytes in the stripe. A count of zero alone is not trusted.
    pub(super) fn is_in_use(&self, id: StripeId) -> Result<bool> {
        let references = Key::<()>::new(Table::BackReference).stripe(id);
        Ok(self.usage(id)? > 0 || self.scan(&references, &references).next().transpose()?.is_some())
    }

    /// In all sealed stripes.
    pub(super) fn dead(&self) -> Result<Dead> {
        Ok(self.get(&Key::new(Table::Dead))?.unwrap_or_default())
    }

    pub fn census(&self) -> Result<Vec<(Placement, Census)>> {
        let prefix = Key::new(Table::Census);
        let found = self.scan(&prefix, &prefix);
        found
            .map(|entry| entry.and_then(|(mut key, census)| Ok((key.placement()?, census))))
            .collect()
    }

    pub(super) fn publish_shares(&self) {
        match self.census() {
            Ok(census) => {
                let mut shares = Shares::default();
                census
                    .iter()
                    .for_each(|(placement, it)| shares.add(placement, it.stripes, it.bytes));
                self.members.set_shares(shares);
            }
            Err(error) => log::warn!("cannot count the shards that disks are owed: {error}"),
        }
    }

    pub fn placed(
        &self,
        placement: &Placement,
        start: StripeId,
        limit: usize,
    ) -> Result<Vec<StripeId>> {
        self.stripe_ids(&placement_key(Table::Placed, placement), start, limit)
    }

    /// Stripes so short that their files and records are much of their cost.
    pub fn tiny(&self, limit: usize) -> Result<Vec<StripeId>> {
        self.stripe_ids(&Key::new(Table::Tiny), StripeId::default(), limit)
    }

    /// Stripes with enough dead bytes to be worth compacting.
    pub fn wasteful(&self, start: StripeId, limit: usize) -> Result<Vec<StripeId>> {
        self.stripe_ids(&Key::new(Table::Wasteful), start, limit)
    }

    /// Some of the stripes that have dead bytes to speak of, those with the most first.
    pub fn most_dead(&self, limit: usize) -> Result<Vec<StripeId>> {
        let mut found = BTreeSet::new();
        for table in [Table::Wasteful, Table::Dented] {
            for id in self.stripe_ids(&Key::new(table), StripeId::default(), limit)? {
                let len = self.stripe(id)?.map_or(0, |record| record.len as u64);
                found.insert((Reverse(len.saturating_sub(self.usage(id)?)), id));
            }
        }
        Ok(found.into_iter().map(|(_, id)| id).collect())
    }

    fn stripe_ids(&self, prefix: &Key<()>, start: StripeId, limit: usize) -> Result<Vec<StripeId>> {
        let found = self.scan(prefix, &prefix.clone().stripe(start)).take(limit);
        found.map(|entry| entry?.0.stripe()).collect()
    }
}

impl Txn<'_> {
    pub(super) fn add_stripe(&mut self, id: StripeId, record: &StripeRecord) -> Result<()> {
        let placement = record.placement();
        let census_key = placement_key::<Census>(Table::Census, &placement);
        let Census { stripes, bytes } = self.get(&census_key)?.unwrap_or_default();
        self.put(census_key, &Census { stripes: stripes + 1, bytes: bytes + record.len as u64 });
        self.put(placement_key(Table::Placed, &placement).stripe(id), &());
        self.put(record_key(id), record);
        Ok(())
    }

    fn remove_stripe(&mut self, id: StripeId, record: &StripeRecord) -> Result<()> {
        let placement = record.placement();
        let census_key = placement_key::<Census>(Table::Census, &placement);
        match self.get(&census_key)? {
            Some(Census { stripes: stripes @ 2.., bytes }) => {
                let bytes = bytes.saturating_sub(record.len as u64);
                self.put(census_key, &Census { stripes: stripes - 1, bytes });
            }
            _ => self.delete(census_key),
        }
        self.delete(placement_key::<()>(Table::Placed, &placement).stripe(id));
        self.delete(record_key(id));
        Ok(())
    }

    /// Changes a stripe's record, if the stripe is still there.
    pub(super) fn update_stripe(
        &mut self,
        id: StripeId,
        change: impl FnOnce(&mut StripeRecord),
    ) -> Result<()> {
        let Some(mut record) = self.stripe(id)? else { return Ok(()) };
        self.remove_stripe(id, &record)?;
        change(&mut record);
        self.add_stripe(id, &record)
    }

    /// Forgets a stripe. Its shards are deleted once that is durable.
    pub(super) fn free_stripe(&mut self, id: StripeId) -> Result<()> {
        if let Some(record) = self.stripe(id)? {
            self.remove_stripe(id, &record)?;
            self.delete(wasteful_key(id));
            self.delete(dented_key(id));
            self.delete(tiny_key(id));
        }
        self.view.pending.freed.push(id);
        Ok(())
    }

    /// Counts `len` more bytes of an open stripe as in use.
    pub fn add_usage(&mut self, id: StripeId, len: u64) -> Result<()> {
        let usage = self.usage(id)? + len;
        self.put(usage_key(id), &usage);
        Ok(())
    }

    /// A usage of zero frees the stripe.
    pub fn set_usage(&mut self, id: StripeId, usage: u64) -> Result<()> {
        let before = self.usage(id)?;
        match usage {
            0 => self.delete(usage_key(id)),
            _ => self.put(usage_key(id), &usage),
        }
        self.review_usage(id, before)
    }

    pub fn correct_dead_bytes(&mut self, change: i64) -> Result<()> {
        let Dead { all, reclaimable } = self.dead()?;
        let all = all.saturating_add_signed(change);
        self.put(Key::new(Table::Dead), &Dead { all, reclaimable: reclaimable.min(all) });
        Ok(())
    }

    pub(super) fn add_files_stripe(&mut self, id: StripeId, record: &StripeRecord) -> Result<()> {
        // A count that was lost must not free the stripe. Too much is safe, and a scrub corrects it.
        if self.usage(id)? == 0 && self.is_in_use(id)? {
            self.add_usage(id, record.len as u64)?;
        }
        self.add_stripe(id, record)?;
        if record.len < self.staging.capacity / TINY_PART {
            self.put(tiny_key(id), &());
        }
        // A narrow stripe takes more room than it needs to, once all disks are back.
        if record.shards.len() < self.staging.geometry.n() {
            self.put(wasteful_key(id), &());
        }
        self.review_usage(id, record.len as u64)
    }

    /// Frees a sealed stripe that is unused, lists one that is wasteful, and counts what has died
    /// since its usage was `before`.
    fn review_usage(&mut self, id: StripeId, before: u64) -> Result<()> {
        let Some(record) = self.stripe(id)? else { return Ok(()) };
        let (len, usage) = (record.len as u64, self.usage(id)?);
        let dead = if usage == 0 { Dead::default() } else { Dead::of(len, usage) };
        let fell_below = |percent| is_below(usage, len, percent) && !is_below(before, len, percent);
        if usage == 0 {
            self.free_stripe(id)?;
        } else if fell_below(MIN_LIVE_PERCENT) {
            self.put(wasteful_key(id), &());
        } else if fell_below(MIN_LIVE_PERCENT_WHEN_FULL) {
            self.put(dented_key(id), &());
        }
        let counted = Dead::of(len, before);
        if dead != counted {
            let others = self.dead()?.combine(counted, u64::saturating_sub);
            self.put(Key::new(Table::Dead), &others.combine(dead, u64::saturating_add));
        }
        Ok(())
    }
}
