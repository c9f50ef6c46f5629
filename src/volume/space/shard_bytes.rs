//! How many bytes of shards belong in each slot, and how many of those its disk still lacks.

use crate::backend::BLOCK;
use crate::format::{Generation, Placement, PlacementTotals, Slot};
use crate::prelude::*;

/// A shard's checksums take this part of its length, or in version 1 half of that.
const CHECKSUM_PART: u64 = 512;
/// For the rest of a shard file's last block, its padding and its inode.
const FILE_OVERHEAD: u64 = 2 * BLOCK as u64;

/// By slot, and by the disk that the records say holds them.
#[derive(Default)]
pub struct ShardBytes(BTreeMap<(Slot, Generation), u64>);

impl ShardBytes {
    pub fn of(placements: &[(Placement, PlacementTotals)]) -> Self {
        let mut all = Self::default();
        for (placement, totals) in placements {
            let payload = placement.shard_bytes(totals.bytes);
            let files = totals.stripes.saturating_mul(FILE_OVERHEAD);
            let overhead = files.saturating_add(payload / CHECKSUM_PART);
            for &holder in placement.holders() {
                let bytes = all.0.entry(holder).or_default();
                *bytes = bytes.saturating_add(payload).saturating_add(overhead);
            }
        }
        all
    }

    /// All that a sound disk in the slot holds.
    pub fn due(&self, slot: usize) -> u64 {
        self.owed(slot, None)
    }

    /// The part of that which this disk does not hold.
    pub fn owed(&self, slot: usize, disk: Option<Generation>) -> u64 {
        let slot = Slot(slot as u16);
        let all = self.0.range((slot, Generation::NONE)..=(slot, Generation(u64::MAX)));
        let lacking = all.filter(|((_, holder), _)| Some(*holder) != disk);
        lacking.fold(0, |sum, (_, &bytes)| sum.saturating_add(bytes))
    }
}
