//! What is known of a sealed stripe: its code, and where each shard is.

use serde::{Deserialize, Serialize};

use super::{Member, Roster};
use crate::code::{Code, Geometry};
use crate::disk::{Generation, Shard, Slot, StripeId, TableSum, stored_geometry};

/// No stripe that we write holds more, so a record that claims to is damaged.
pub(super) const MAX_DATA: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Files,
    Checkpoint,
}

/// What caches know a shard by. Its checksums will not do: any two blocks that end in their own
/// CRC-32 have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ShardId {
    pub stripe: StripeId,
    pub node: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ShardRecord {
    pub slot: Slot,
    /// The disk in that slot that was given the shard. Recreating a disk thus disowns all its
    /// shards at once, with no record rewritten.
    pub holder: Generation,
    pub table_sum: TableSum,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct StripeRecord {
    pub purpose: Purpose,
    pub code: Code,
    /// Bytes of data, before padding.
    pub len: usize,
    /// By node.
    pub shards: Vec<ShardRecord>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    purpose: Purpose,
    #[serde(with = "stored_geometry")]
    geometry: Geometry,
    symbol_size: usize,
    len: usize,
    shards: Vec<ShardRecord>,
}

impl From<StripeRecord> for Stored {
    fn from(StripeRecord { purpose, code, len, shards }: StripeRecord) -> Self {
        Self { purpose, geometry: code.geometry(), symbol_size: code.symbol_size(), len, shards }
    }
}

impl TryFrom<Stored> for StripeRecord {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Self, Self::Error> {
        let Stored { purpose, geometry, symbol_size, len, shards } = stored;
        let code = Code::new(geometry, symbol_size).map_err(|_| "bad symbol size")?;
        let fits = (len..=MAX_DATA).contains(&(geometry.k() * code.shard_len()));
        if !fits || shards.len() != geometry.n() {
            return Err("inconsistent stripe record");
        }
        Ok(Self { purpose, code, len, shards })
    }
}

impl StripeRecord {
    pub fn shard(&self, stripe: StripeId, node: usize) -> Shard {
        Shard { stripe, len: self.code.shard_len(), table_sum: self.shards[node].table_sum }
    }

    /// Whether another of the stripe's shards would pass `node`'s checksums. A file that a disk was
    /// not given by this record may then be that other shard, left from a time in another slot.
    pub(super) fn is_ambiguous(&self, node: usize) -> bool {
        let alike = self.shards.iter().filter(|s| s.table_sum == self.shards[node].table_sum);
        // Only users' bytes are alike by design, and a mirror's shards are equal anyway.
        self.purpose == Purpose::Files && self.code.geometry().k() > 1 && alike.count() > 1
    }

    /// The member that should have `node`'s shard.
    pub fn holder<'a>(&self, node: usize, roster: &'a Roster) -> Option<&'a Member> {
        roster.holder(self.shards[node].slot, self.shards[node].holder)
    }

    /// The same, for a caller who would rather decode than wait for a slow disk.
    pub fn prompt_holder<'a>(&self, node: usize, roster: &'a Roster) -> Option<&'a Member> {
        self.holder(node, roster).filter(|member| !member.lags())
    }

    pub fn node_held_by(&self, slot: Slot, holder: Generation) -> Option<usize> {
        self.shards.iter().position(|shard| (shard.slot, shard.holder) == (slot, holder))
    }

    pub fn placement(&self) -> Placement {
        let mut holders: Vec<_> = self.shards.iter().map(|s| (s.slot, s.holder)).collect();
        holders.sort_unstable();
        Placement { needed: self.code.geometry().k(), holders }
    }
}

/// The disks that hold a stripe's shards. Stripes with the same placement are equally safe, and a
/// pool has few placements, so its health is known without a look at each stripe.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Placement {
    needed: usize,
    holders: Vec<(Slot, Generation)>,
}

impl Placement {
    /// Slots whose shard is not at hand.
    pub fn lacking(&self, roster: &Roster) -> impl Iterator<Item = Slot> {
        let lacks = |&&(slot, holder): &&(Slot, Generation)| roster.holder(slot, holder).is_none();
        self.holders.iter().filter(lacks).map(|(slot, _)| *slot)
    }

    pub(super) fn holders(&self) -> &[(Slot, Generation)] {
        &self.holders
    }

    pub fn names(&self, slot: Slot, holder: Generation) -> bool {
        self.holders.contains(&(slot, holder))
    }

    /// The bytes of one shard of each stripe, if these are their data's. Padding is left out.
    pub fn shard_bytes(&self, data_bytes: u64) -> u64 {
        data_bytes / self.needed.max(1) as u64
    }

    /// The shards that are recorded beyond those needed, whether their disks are here or away.
    #[cfg(test)]
    pub fn recorded_margin(&self) -> usize {
        let recorded = self.holders.iter().filter(|(_, holder)| *holder != Generation::NONE);
        recorded.count().saturating_sub(self.needed)
    }

    /// Whether a disk that is online lacks its shard.
    pub fn wants_repair(&self, roster: &Roster) -> bool {
        self.lacking(roster).any(|slot| roster.get(slot).is_some())
    }

    /// How many more shards may be lost, or `None` if too few are at hand already.
    pub fn margin(&self, roster: &Roster) -> Option<usize> {
        (self.holders.len() - self.lacking(roster).count()).checked_sub(self.needed)
    }
}
