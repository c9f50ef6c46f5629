//! The keys that describe sealed stripes: their records, how much of each is in use, and totals
//! by placement.

use crate::code::Geometry;
use crate::error::Result;
use crate::format::*;
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::stripes::stripe_capacity;

/// A stripe with a smaller share of live bytes is compacted.
const MIN_LIVE_PERCENT: u64 = 75;
/// The same, for a pool that has run out of space.
const MIN_LIVE_PERCENT_WHEN_FULL: u64 = 95;
/// Stripes of less than this part of a full one are merged.
const TINY_PART: usize = 16;

/// Reads the table.
#[derive(Clone, Copy)]
pub struct StripeTable<'a>(&'a View);

/// Changes the table, and keeps its totals and its lists in step.
pub struct StripeEditor<'a>(&'a mut Txn);

/// The dead bytes of a stripe that has `len` packed ones. Only those that are sure to come back are reclaimable.
pub fn dead_bytes_of(len: u64, usage: Usage) -> DeadBytes {
    let is_worth_it = is_below(usage.stored(), len, MIN_LIVE_PERCENT_WHEN_FULL);
    let reclaimable = if is_worth_it { len - usage.largest_copy(len) } else { 0 };
    DeadBytes { all: len.saturating_sub(usage.stored()), reclaimable }
}

fn is_below(usage: u64, len: u64, percent: u64) -> bool {
    usage < len * percent / 100
}

/// A stripe's entry in one of the lists of stripes that are worth compacting.
fn listed(list: Table, id: StripeId) -> Key<()> {
    Key::new(list).stripe(id)
}

impl<'a> StripeTable<'a> {
    pub fn of(view: &'a View) -> Self {
        Self(view)
    }

    pub fn get(self, id: StripeId) -> Result<Option<StripeRecord>> {
        self.0.get(&keys::stripe(id))
    }

    /// Up to `limit` records, in order from `start` on.
    pub fn page(self, start: StripeId, limit: usize) -> Result<Vec<(StripeId, StripeRecord)>> {
        let found = self.0.scan(&keys::stripes(), &keys::stripe(start)).take(limit);
        found.map(|entry| entry.and_then(|(mut key, record)| Ok((key.stripe()?, record)))).collect()
    }

    pub fn usage(self, id: StripeId) -> Result<Usage> {
        Ok(self.0.get(&keys::usage(id))?.unwrap_or_default())
    }

    /// The extent that each back-reference from `first` on leads to, unless it is wrong.
    pub fn extents(
        self,
        id: StripeId,
        first: ExtentKey,
    ) -> impl Iterator<Item = Result<(ExtentKey, Option<ExtentRecord>)>> + use<'a> {
        self.0.scan(&keys::back_references(id), &keys::back_reference(id, first)).map(
            move |reference| {
                let key = reference?.0.back_reference()?;
                Ok((key, self.0.get(&keys::extent(key))?.filter(|it| it.location.stripe == id)))
            },
        )
    }

    /// Counts the references of the extents that are `wanted`.
    pub fn references(
        self,
        id: StripeId,
        wanted: impl Fn(ExtentKey, ExtentRecord) -> bool,
    ) -> Result<Vec<Counted>> {
        let extents = self.extents(id, ExtentKey::FIRST).filter_map_ok(|(key, record)| {
            Some((key, record.filter(|&it| wanted(key, it))?.location))
        });
        extents.process_results(|extents| References::count(extents))
    }

    /// The stored bytes that only snapshots refer to.
    pub fn held_by_snapshots(self) -> Result<u64> {
        Ok(self.0.get(&keys::snapshot_bytes())?.unwrap_or(0))
    }

    pub fn compression_saving(self) -> Result<u64> {
        Ok(self.0.get(&keys::compression_saving())?.unwrap_or(0))
    }

    /// Whether any file may have bytes in the stripe. A count of zero alone is not trusted.
    pub(super) fn is_in_use(self, id: StripeId) -> Result<bool> {
        let references = keys::back_references(id);
        Ok(self.usage(id)?.bytes > 0
            || self.0.scan(&references, &references).next().transpose()?.is_some())
    }

    /// The dead bytes of all sealed stripes.
    pub(super) fn dead_bytes(self) -> Result<DeadBytes> {
        Ok(self.0.get(&keys::dead_bytes())?.unwrap_or_default())
    }

    pub fn placements(self) -> Result<Vec<(Placement, PlacementTotals)>> {
        let prefix = Key::new(Table::PlacementTotals);
        let found = self.0.scan(&prefix, &prefix);
        found
            .map(|entry| entry.and_then(|(mut key, totals)| Ok((key.placement()?, totals))))
            .collect()
    }

    /// The shards that belong in a slot, without their padding.
    pub fn held_by(self, slot: Slot) -> Result<PlacementTotals> {
        let mut all = PlacementTotals::default();
        for (placement, totals) in
            self.placements()?.iter().filter(|(it, _)| it.slots().contains(&slot))
        {
            all.stripes += totals.stripes;
            all.bytes += placement.shard_bytes(totals.bytes);
        }
        Ok(all)
    }

    pub fn placed(
        self,
        placement: &Placement,
        start: StripeId,
        limit: usize,
    ) -> Result<Vec<StripeId>> {
        self.ids(&keys::placement::<()>(Table::Placed, placement), start, limit)
    }

    /// Stripes of which some disk may still have a discarded shard.
    pub fn discarded(self, start: StripeId, limit: usize) -> Result<Vec<StripeId>> {
        self.ids(&keys::discards(), start, limit)
    }

    /// Stripes that are so short that their files and records are much of their cost.
    pub fn tiny(self, limit: usize) -> Result<Vec<StripeId>> {
        self.ids(&Key::<()>::new(Table::Tiny), StripeId::default(), limit)
    }

    /// Stripes that are worth compacting in any pool.
    pub fn compactable(self, start: StripeId, limit: usize) -> Result<Vec<StripeId>> {
        self.ids(&Key::<()>::new(Table::Compactable), start, limit)
    }

    /// Some of the stripes that are worth compacting in a full pool, the most dead bytes first.
    pub fn most_dead(self, limit: usize) -> Result<Vec<StripeId>> {
        let mut found = BTreeSet::new();
        for list in [Table::Compactable, Table::CompactableWhenFull] {
            for id in self.ids(&Key::<()>::new(list), StripeId::default(), limit)? {
                let len = self.get(id)?.map_or(0, |record| record.packed_len());
                found.insert((Reverse(len.saturating_sub(self.usage(id)?.stored())), id));
            }
        }
        Ok(found.into_iter().map(|(_, id)| id).collect())
    }

    fn ids<T: DeserializeOwned>(
        self,
        prefix: &Key<T>,
        start: StripeId,
        limit: usize,
    ) -> Result<Vec<StripeId>> {
        let found = self.0.scan(prefix, &prefix.clone().stripe(start)).take(limit);
        found.map(|entry| Ok(entry?.0.stripe()?)).collect()
    }
}

impl<'a> StripeEditor<'a> {
    pub fn of(txn: &'a mut Txn) -> Self {
        Self(txn)
    }

    fn table(&self) -> StripeTable<'_> {
        StripeTable(self.0)
    }

    pub(super) fn insert(&mut self, id: StripeId, record: &StripeRecord) -> Result<()> {
        let placement = record.placement();
        let key = keys::placement(Table::PlacementTotals, &placement);
        let PlacementTotals { stripes, bytes } = self.0.get(&key)?.unwrap_or_default();
        self.0
            .put(key, &PlacementTotals { stripes: stripes + 1, bytes: bytes + record.len as u64 });
        self.0.put(keys::placement(Table::Placed, &placement).stripe(id), &());
        self.0.put(keys::stripe(id), record);
        Ok(())
    }

    /// Records a stripe of file data that has just been sealed in a pool of this geometry.
    pub(super) fn insert_sealed(
        &mut self,
        id: StripeId,
        record: &StripeRecord,
        pool: Geometry,
    ) -> Result<()> {
        let (open, frames) = (self.table().usage(id)?, &record.frames);
        let whole = Usage::of(&[(0..frames.len, References::LIVE)], Some(frames));
        let usage = match open {
            // A count that was lost must not free the stripe. Too much is safe, and a scrub corrects it.
            Usage { bytes: 0, .. } if self.table().is_in_use(id)? => whole,
            _ if frames.is_raw() => open,
            // Only now is it known what each byte saves. If some are dead or saved, that takes a look at each extent.
            Usage { bytes, held: 0, .. } if bytes == whole.bytes => {
                Usage { saving: whole.saving, ..open }
            }
            _ => {
                let Usage { saving, held_saving, .. } =
                    Usage::of(&self.table().references(id, |_, _| true)?, Some(frames));
                Usage { saving, held_saving, ..open }
            }
        };
        self.set_usage(id, None, open, usage)?;
        self.insert(id, record)?;
        if record.len < stripe_capacity(pool) / TINY_PART {
            self.0.put(listed(Table::Tiny, id), &());
        }
        // A narrow stripe takes more space than it needs to, once all disks are back.
        if record.shards.len() < pool.n() {
            self.0.put(listed(Table::Compactable, id), &());
        }
        self.review_usage(id, record, whole, usage)
    }

    fn remove(&mut self, id: StripeId, record: &StripeRecord) -> Result<()> {
        let placement = record.placement();
        let key = keys::placement(Table::PlacementTotals, &placement);
        match self.0.get(&key)? {
            Some(PlacementTotals { stripes: stripes @ 2.., bytes }) => {
                let bytes = bytes.saturating_sub(record.len as u64);
                self.0.put(key, &PlacementTotals { stripes: stripes - 1, bytes });
            }
            _ => self.0.delete(key),
        }
        self.0.delete(keys::placement::<()>(Table::Placed, &placement).stripe(id));
        self.0.delete(keys::stripe(id));
        Ok(())
    }

    /// Says where each of these nodes' shards is now, if the stripe is still there.
    pub fn set_shards(&mut self, id: StripeId, shards: &[(usize, ShardRecord)]) -> Result<()> {
        let Some(mut record) = self.table().get(id)?.filter(|_| !shards.is_empty()) else {
            return Ok(());
        };
        self.remove(id, &record)?;
        shards.iter().for_each(|&(node, shard)| record.shards[node] = shard);
        self.insert(id, &record)
    }

    /// Forgets a stripe. Its shards are deleted once that is durable.
    pub(super) fn free(&mut self, id: StripeId) -> Result<()> {
        if let Some(record) = self.table().get(id)? {
            self.remove(id, &record)?;
            for list in [Table::Compactable, Table::CompactableWhenFull, Table::Tiny] {
                self.0.delete(listed(list, id));
            }
            self.0.discard(id, record.slots())?;
        }
        Ok(())
    }

    /// A usage of zero frees the stripe. It has a `record` once it is sealed.
    pub fn set_usage(
        &mut self,
        id: StripeId,
        record: Option<&StripeRecord>,
        before: Usage,
        usage: Usage,
    ) -> Result<()> {
        match usage.bytes {
            0 => self.0.delete(keys::usage(id)),
            _ if usage == before => return Ok(()),
            _ => self.0.put(keys::usage(id), &usage),
        }
        self.add_to(
            keys::snapshot_bytes(),
            usage.stored_held().wrapping_sub(before.stored_held()).cast_signed(),
        )?;
        self.add_to(
            keys::compression_saving(),
            usage.saving.wrapping_sub(before.saving).cast_signed(),
        )?;
        record.map_or(Ok(()), |record| self.review_usage(id, record, before, usage))
    }

    pub fn add_to(&mut self, counter: Key<u64>, change: i64) -> Result<()> {
        if change != 0 {
            let count = self.0.get(&counter)?.unwrap_or(0).saturating_add_signed(change);
            self.0.put(counter, &count);
        }
        Ok(())
    }

    pub fn correct_dead_bytes(&mut self, change: i64) -> Result<()> {
        let DeadBytes { all, reclaimable } = self.table().dead_bytes()?;
        let all = all.saturating_add_signed(change);
        self.0.put(keys::dead_bytes(), &DeadBytes { all, reclaimable: reclaimable.min(all) });
        Ok(())
    }

    /// Frees a sealed stripe that is unused, lists one that is worth compacting, and counts the
    /// bytes that have died since its usage was `before`.
    fn review_usage(
        &mut self,
        id: StripeId,
        record: &StripeRecord,
        before: Usage,
        usage: Usage,
    ) -> Result<()> {
        let (len, is_unused) = (record.packed_len(), usage.bytes == 0);
        let dead = if is_unused { DeadBytes::default() } else { dead_bytes_of(len, usage) };
        let fell_below = |percent| {
            is_below(usage.stored(), len, percent) && !is_below(before.stored(), len, percent)
        };
        if is_unused {
            self.free(id)?;
        } else if fell_below(MIN_LIVE_PERCENT) {
            self.0.put(listed(Table::Compactable, id), &());
        } else if fell_below(MIN_LIVE_PERCENT_WHEN_FULL) {
            self.0.put(listed(Table::CompactableWhenFull, id), &());
        }
        let counted = dead_bytes_of(len, before);
        if dead != counted {
            let others = self.table().dead_bytes()?.combine(counted, u64::saturating_sub);
            self.0.put(keys::dead_bytes(), &others.combine(dead, u64::saturating_add));
        }
        Ok(())
    }
}
