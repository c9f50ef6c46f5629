//! How much the pool holds and can still take, in users' bytes.

use super::catalog::{Census, Dead};
use super::{Meta, Result, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// Files' bytes, and the checkpoint of the metadata.
    pub used: u64,
    pub free: u64,
    /// The part of `free` that writers can have. The rest is dead bytes not worth compacting.
    pub available: u64,
    /// The part of `free` that is still in stripes.
    pub dead: u64,
}

impl Meta {
    /// What writers may still add.
    pub fn free_bytes(&self, view: &View) -> u64 {
        self.free_bytes_with(view, 0)
    }

    /// The same, once `dead` bytes have been given back. Stripes in memory have a claim on their
    /// space, and so has the next checkpoint.
    fn free_bytes_with(&self, view: &View, dead: u64) -> u64 {
        let (k, k_at_hand) =
            (self.store.geometry.k() as u64, self.store.geometry_at_hand().k() as u64);
        let claimed = view.staging.bytes() + self.live.get().checkpoint_bytes() * k / k_at_hand;
        let free = self.store.members.free_bytes() + i128::from(dead) - i128::from(claimed);
        if self.index.has_room() { free.clamp(0, u64::MAX.into()) as u64 } else { 0 }
    }

    /// Like [`Self::free_bytes`], less what changes to the metadata have yet to take. A keeper gets
    /// all of the pending ones, and two checkpoints will hold those in the journal.
    pub fn room(&self, view: &View) -> u64 {
        let k = self.store.geometry.k() as u64;
        let beyond_journal = 2_u64.saturating_sub(k) * self.live.get().journal_bytes();
        self.free_bytes(view).saturating_sub(k.max(2) * view.pending.memory as u64 + beyond_journal)
    }

    /// Whether the journal could take more, and still take deletions afterwards.
    pub fn has_journal_room(&self, view: &View) -> bool {
        self.journal_room() > Some(view.pending.memory as u64 / 4)
    }

    /// The shards that one disk holds, without their padding.
    pub fn per_disk(&self) -> Result<Census> {
        let mut all = Census::default();
        for (placement, census) in self.read(|view| view.census())? {
            all.stripes += census.stripes;
            all.bytes += placement.shard_bytes(census.bytes);
        }
        Ok(all)
    }

    /// Dead bytes count as free, since a writer who finds no room compacts.
    pub fn space(&self, view: &View) -> Result<Space> {
        let mut stored: u64 = view.census()?.iter().map(|(_, census)| census.bytes).sum();
        let mut dead = view.dead()?;
        for (id, len) in view.staging.lengths() {
            stored += len;
            dead = dead.combine(Dead::of(len, view.usage(id)?), u64::saturating_add);
        }
        // While a disk is away, a copy takes more room than its bytes did.
        let reclaimable = if self.store.is_complete() { dead.reclaimable } else { 0 };
        Ok(Space {
            used: stored.saturating_sub(dead.all),
            free: self.free_bytes_with(view, dead.all),
            available: self.free_bytes_with(view, reclaimable),
            dead: dead.all,
        })
    }
}
