//! The counters that a pool keeps of its stripes, disks, repairs and scrubs.

use derive_more::AddAssign;

use super::extend::added;
use super::ids::StripeId;
use super::label::Identity;
use crate::code::Code;
use crate::prelude::*;

/// Totals over the stripes with one placement.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PlacementTotals {
    pub stripes: u64,
    /// Data bytes, live or dead.
    pub bytes: u64,
}

/// Bytes in stripes that no file refers to any more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeadBytes {
    pub all: u64,
    /// Those that a full pool would get back by compacting.
    pub reclaimable: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MemberRecord {
    pub identity: Identity,
    /// Files found damaged on this disk.
    pub checksum_errors: u64,
    /// Shards found missing or unreadable.
    pub read_errors: u64,
    /// Of the stripes before this one, the disk holds no shard that the journal does not know of.
    #[serde(with = "added")]
    pub audited_to: StripeId,
}

/// The repair traffic over the pool's life.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RepairTotals {
    pub cooperative: Traffic,
    pub single: Traffic,
    pub decode: Traffic,
    /// Moved in attempts that had to be planned again.
    pub abandoned_bytes: u64,
    /// What Reed-Solomon would have moved for the stripes that were repaired cooperatively.
    pub reed_solomon: Baselines,
    /// Of shards that were copied from one disk to another, and not rebuilt.
    #[serde(with = "added")]
    pub copied_bytes: u64,
}

/// Shard payload only: checksums and framing are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, AddAssign)]
pub struct Traffic {
    pub stripes: u64,
    pub rebuilt_bytes: u64,
    pub disk_read_bytes: u64,
    pub download_bytes: u64,
    pub exchange_bytes: u64,
}

/// What Reed-Solomon would have moved. Computed, not measured.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Baselines {
    /// Each newcomer fetches `k` shards and decodes.
    pub each_decodes_bytes: u64,
    /// One newcomer does, and forwards the others' shards.
    pub one_forwards_bytes: u64,
}

impl Baselines {
    /// Counts one stripe.
    pub fn add(&mut self, code: Code, rebuilt_bytes: u64) {
        let (k, shard) = (code.geometry().k() as u64, code.shard_len() as u64);
        self.each_decodes_bytes += k * rebuilt_bytes;
        self.one_forwards_bytes += (k - 1) * shard + rebuilt_bytes;
    }
}

/// What a scrub has found, so far or in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubTotals {
    pub stripes: u64,
    /// Shard payload that was read and is sound.
    pub bytes: u64,
    /// Shards, labels, stamps, copies of the journal and indexes that were not, and facts on which
    /// the metadata disagreed with itself.
    pub errors: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ScrubState {
    /// In seconds since 1970: when the last scrub ended, or else when the pool was first mounted.
    pub since: u64,
    pub last: Option<ScrubTotals>,
    pub current: Option<ScrubRun>,
    /// In seconds since 1970: when one was last cancelled, which puts off the next.
    #[serde(with = "added")]
    pub cancelled: u64,
}

/// What `coopfs task` has said of one kind of task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TaskControl {
    pub paused: bool,
    /// Bytes a second, in place of the mount's limit or a command's. With 0 there is no limit.
    pub limit: Option<u64>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ScrubRun {
    pub requested: bool,
    /// The first stripe that has not been checked.
    pub next: StripeId,
    pub totals: ScrubTotals,
}

impl Traffic {
    pub fn moved_bytes(&self) -> u64 {
        self.download_bytes.saturating_add(self.exchange_bytes)
    }
}

impl DeadBytes {
    pub fn combine(self, other: Self, by: fn(u64, u64) -> u64) -> Self {
        Self { all: by(self.all, other.all), reclaimable: by(self.reclaimable, other.reclaimable) }
    }
}
