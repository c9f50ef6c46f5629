//! The keys that describe disks and repairs: who fills each slot, and what went wrong and was
//! mended.

use serde::{Deserialize, Serialize};

use super::{Key, Meta, Result, Table, Txn, View};
use crate::code::Method;
use crate::disk::{Generation, Identity, Slot, StripeId};
use crate::store::{Baselines, Rebuilt, Store, StripeRecord, Suspect, Traffic};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MemberRecord {
    pub identity: Identity,
    /// Files found damaged on this disk.
    pub checksum_errors: u64,
    /// Shards found missing or unreadable.
    pub read_errors: u64,
}

/// Over the pool's life.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RepairTotals {
    pub cooperative: Traffic,
    pub single: Traffic,
    pub decode: Traffic,
    /// Moved in attempts that had to be planned again.
    pub abandoned_bytes: u64,
    /// For the cooperative stripes.
    pub reed_solomon: Baselines,
}

fn member_key(slot: Slot) -> Key<MemberRecord> {
    Key::new(Table::Member).number(slot.0.into())
}

fn totals_key() -> Key<RepairTotals> {
    Key::new(Table::RepairTotals)
}

impl View {
    pub fn member(&self, slot: Slot) -> Result<Option<MemberRecord>> {
        self.get(&member_key(slot))
    }

    pub fn repair_totals(&self) -> Result<RepairTotals> {
        Ok(self.get(&totals_key())?.unwrap_or_default())
    }
}

impl Txn<'_> {
    /// Part of every commit, so that no stripe record names a disk that the journal does not.
    pub(super) fn record_members(&mut self, store: &Store) -> Result<()> {
        for (slot, bay) in Slot::first(store.geometry.n()).zip(store.members.bays()) {
            let recorded = self.member(slot)?.map(|member| member.identity);
            if let Some(identity) = bay.identity.filter(|&identity| Some(identity) != recorded) {
                let member = MemberRecord { identity, checksum_errors: 0, read_errors: 0 };
                self.put(member_key(slot), &member);
            }
        }
        Ok(())
    }

    /// Writes off the shards that were reported bad, which is what queues them for repair.
    fn write_off_suspects(&mut self, store: &Store) -> Result<()> {
        let reports = store.suspects.take();
        for (slot, count) in reports.other_files {
            self.update_member(slot, |member| member.checksum_errors += count)?;
        }
        for Suspect { stripe, slot, holder, corrupt } in reports.shards {
            let node = self.stripe(stripe)?.and_then(|record| record.node_held_by(slot, holder));
            let Some(node) = node else { continue };
            self.update_stripe(stripe, |record| record.shards[node].holder = Generation::NONE)?;
            let fault = if corrupt { "corrupt" } else { "missing or unreadable" };
            log::warn!("stripe {stripe} is {fault} on disk {slot}");
            self.update_member(slot, |member| match corrupt {
                true => member.checksum_errors += 1,
                false => member.read_errors += 1,
            })?;
        }
        Ok(())
    }

    fn update_member(&mut self, slot: Slot, change: impl FnOnce(&mut MemberRecord)) -> Result<()> {
        if let Some(mut member) = self.member(slot)? {
            change(&mut member);
            self.put(member_key(slot), &member);
        }
        Ok(())
    }
}

impl Meta {
    pub fn note_suspects(&self) -> Result<()> {
        // A pool that cannot commit must not gather changes without bound.
        if self.store.suspects.is_empty() || self.is_pending_full() {
            return Ok(());
        }
        self.state.write().transact(|txn| txn.write_off_suspects(&self.store))
    }

    /// Like [`Self::note_suspects`], for a caller who makes reports faster than they are committed.
    pub fn write_off_suspects(&self) -> Result<()> {
        self.maintain(|txn| txn.write_off_suspects(&self.store))
    }

    pub fn note_rebuilt(
        &self,
        id: StripeId,
        record: &StripeRecord,
        rebuilt: &Rebuilt,
    ) -> Result<()> {
        self.maintain(|txn| {
            // A helper that failed may have been rebuilt since, so its report goes first.
            txn.write_off_suspects(&self.store)?;
            if !rebuilt.installed.is_empty() {
                txn.update_stripe(id, |record| {
                    for &(node, holder) in &rebuilt.installed {
                        record.shards[node].holder = holder;
                    }
                })?;
            }
            if rebuilt.completed.is_some() || rebuilt.abandoned_bytes > 0 {
                let mut totals = txn.repair_totals()?;
                totals.add(record, rebuilt);
                txn.put(totals_key(), &totals);
            }
            Ok(())
        })
    }
}

impl RepairTotals {
    fn add(&mut self, record: &StripeRecord, rebuilt: &Rebuilt) {
        self.abandoned_bytes += rebuilt.abandoned_bytes;
        match rebuilt.completed {
            Some((Method::Cooperative, traffic)) => {
                self.cooperative += traffic;
                self.reed_solomon.add(record.code, traffic.rebuilt_bytes);
            }
            Some((Method::Single, traffic)) => self.single += traffic,
            Some((Method::Decode, traffic)) => self.decode += traffic,
            None => {}
        }
    }
}
