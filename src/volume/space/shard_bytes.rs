//! How many bytes of shards belong in each slot, and how many of those its disk still lacks.

use crate::backend::BLOCK;
use crate::code::Geometry;
use crate::devices::placement::GroupLoad;
use crate::format::{Generation, Placement, PlacementTotals, Slot};
use crate::prelude::*;
use crate::stripes::stripe_capacity;

/// A shard's checksums take this part of its length, or in version 1 half of that.
const CHECKSUM_PART: u64 = 512;
/// For the rest of a shard file's last block, its padding and its inode.
const FILE_OVERHEAD: u64 = 2 * BLOCK as u64;

/// What this many shards, with this much payload in all, take of a disk.
pub fn with_overhead(shards: u64, payload: u64) -> u64 {
    shards
        .saturating_mul(FILE_OVERHEAD)
        .saturating_add(payload)
        .saturating_add(payload / CHECKSUM_PART)
}

/// What one shard of each stripe takes, if `bytes` of data are in full stripes.
pub fn shard_file_bytes(geometry: Geometry, bytes: u64) -> u64 {
    with_overhead(bytes.div_ceil(stripe_capacity(geometry) as u64), bytes / geometry.k() as u64)
}

pub fn group_load((placement, totals): &(Placement, PlacementTotals)) -> GroupLoad {
    let bytes = with_overhead(totals.stripes, placement.shard_bytes(totals.bytes));
    GroupLoad { slots: placement.slots().collect(), stripes: totals.stripes, bytes }
}

/// By slot, and by the disk that the records say holds them.
#[derive(Default)]
pub struct ShardBytes(BTreeMap<(Slot, Generation), u64>);

impl ShardBytes {
    pub fn of(placements: &[(Placement, PlacementTotals)]) -> Self {
        let mut all = Self::default();
        for placed @ (placement, _) in placements {
            let more = group_load(placed).bytes;
            for &holder in placement.holders() {
                let bytes = all.0.entry(holder).or_default();
                *bytes = bytes.saturating_add(more);
            }
        }
        all
    }

    /// All that a sound disk in the slot holds.
    pub fn due(&self, slot: Slot) -> u64 {
        self.owed(slot, None)
    }

    /// The part of that which this disk does not hold.
    pub fn owed(&self, slot: Slot, disk: Option<Generation>) -> u64 {
        let all = self.0.range((slot, Generation::NONE)..=(slot, Generation(u64::MAX)));
        let lacking = all.filter(|((_, holder), _)| Some(*holder) != disk);
        lacking.fold(0, |sum, (_, &bytes)| sum.saturating_add(bytes))
    }
}
