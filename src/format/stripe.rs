//! What is known of a sealed stripe: its code, and where each shard is.

use super::compression::FrameTable;
use super::encryption::{Salt, decrypted_len};
use super::extend::{added, delimited};
use super::frame::FormatVersion;
use super::ids::{Generation, PoolId, Slot, StripeId};
use super::label::stored_geometry;
use crate::code::{Code, Geometry};
use crate::prelude::*;
use twox_hash::XxHash3_64;

/// No stripe that we write holds more, so a record that claims to is damaged.
pub const MAX_STRIPE_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Files,
    Checkpoint,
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
#[serde(try_from = "StoredStripe", into = "StoredStripe")]
pub struct StripeRecord {
    pub purpose: Purpose,
    pub checksum: BlockChecksum,
    pub code: Code,
    /// The bytes that are coded, before padding: the data once it is compressed and encrypted.
    pub len: usize,
    pub frames: FrameTable,
    /// That of its key, if it is encrypted.
    pub salt: Option<Salt>,
    /// By node.
    pub shards: Vec<ShardRecord>,
}

/// The first two cases are version 1's record, which began with its purpose.
#[derive(Serialize, Deserialize)]
enum StoredStripe {
    Files(StoredShards),
    Checkpoint(StoredShards),
    Extensible(#[serde(with = "delimited")] ExtensibleStripe),
}

#[derive(Serialize, Deserialize)]
struct ExtensibleStripe {
    purpose: Purpose,
    shards: StoredShards,
    checksum: BlockChecksum,
    /// `None` if all are raw.
    #[serde(with = "added")]
    frames: Option<FrameTable>,
    #[serde(with = "added")]
    salt: Option<Salt>,
}

#[derive(Serialize, Deserialize)]
struct StoredShards {
    #[serde(with = "stored_geometry")]
    geometry: Geometry,
    symbol_size: usize,
    len: usize,
    shards: Vec<ShardRecord>,
}

impl From<StripeRecord> for StoredStripe {
    fn from(
        StripeRecord { purpose, checksum, code, len, frames, salt, shards }: StripeRecord,
    ) -> Self {
        let shards = StoredShards {
            geometry: code.geometry(),
            symbol_size: code.symbol_size(),
            len,
            shards,
        };
        let frames = Some(frames).filter(|frames| !frames.is_raw());
        match (checksum, purpose, &frames, salt) {
            (BlockChecksum::Crc32, Purpose::Files, None, None) => Self::Files(shards),
            (BlockChecksum::Crc32, Purpose::Checkpoint, None, None) => Self::Checkpoint(shards),
            _ => Self::Extensible(ExtensibleStripe { purpose, shards, checksum, frames, salt }),
        }
    }
}

impl TryFrom<StoredStripe> for StripeRecord {
    type Error = &'static str;

    fn try_from(stored: StoredStripe) -> Result<Self, Self::Error> {
        let plain = |purpose, shards| ExtensibleStripe {
            purpose,
            shards,
            checksum: BlockChecksum::Crc32,
            frames: None,
            salt: None,
        };
        let ExtensibleStripe { purpose, shards, checksum, frames, salt } = match stored {
            StoredStripe::Files(shards) => plain(Purpose::Files, shards),
            StoredStripe::Checkpoint(shards) => plain(Purpose::Checkpoint, shards),
            StoredStripe::Extensible(extensible) => extensible,
        };
        let StoredShards { geometry, symbol_size, len, shards } = shards;
        let frames = frames.unwrap_or(FrameTable::raw(salt.map_or(len, |_| decrypted_len(len))));
        let code = Code::new(geometry, symbol_size).map_err(|_| "bad symbol size")?;
        let fits = (len..=MAX_STRIPE_BYTES).contains(&(geometry.k() * code.shard_len()));
        if !fits || frames.len > MAX_STRIPE_BYTES || shards.len() != geometry.n() {
            return Err("inconsistent stripe record");
        }
        Ok(Self { purpose, checksum, code, len, frames, salt, shards })
    }
}

/// How the blocks of a stripe, or of one shard, are summed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BlockChecksum {
    /// Version 1's. All blocks that end in their own CRC-32 have the same one.
    #[default]
    Crc32,
    /// Seeded by the pool, the stripe, the node and the block, so that no block passes for another.
    Xxh3 { seed: [u8; 8] },
}

impl BlockChecksum {
    pub fn of_new_stripe(version: FormatVersion, pool: PoolId, id: StripeId) -> Self {
        if version == FormatVersion::V1 {
            return Self::Crc32;
        }
        let place = [&pool.0.as_bytes()[..], &id.epoch.0.to_le_bytes(), &id.counter.to_le_bytes()];
        Self::Xxh3 { seed: XxHash3_64::oneshot(&place.concat()).to_le_bytes() }
    }

    /// One shard's, from its stripe's.
    pub fn of_node(self, node: usize) -> Self {
        let Self::Xxh3 { seed } = self else { return self };
        Self::Xxh3 { seed: XxHash3_64::oneshot_with_seed(node as u64, &seed).to_le_bytes() }
    }
}

impl StripeRecord {
    /// Whether it stores its data as it is.
    pub fn is_plain(&self) -> bool {
        self.frames.is_raw() && self.salt.is_none()
    }

    /// The bytes of its frames, without the tags that encryption adds.
    pub fn packed_len(&self) -> u64 {
        self.salt.map_or(self.len, |_| decrypted_len(self.len)) as u64
    }

    /// Whether another of the stripe's shards would pass `node`'s checksums. A file that a disk was
    /// not given by this record may then be that other shard, left from a time in another slot.
    pub fn is_ambiguous(&self, node: usize) -> bool {
        let alike = self.shards.iter().filter(|s| s.table_sum == self.shards[node].table_sum);
        // Only users' bytes are alike by design, and a mirror's shards are equal anyway.
        self.purpose == Purpose::Files && self.code.geometry().k() > 1 && alike.count() > 1
    }

    pub fn node_held_by(&self, slot: Slot, holder: Generation) -> Option<usize> {
        self.shards.iter().position(|shard| (shard.slot, shard.holder) == (slot, holder))
    }

    /// By node.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.shards.iter().map(|shard| shard.slot)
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
    pub fn holders(&self) -> &[(Slot, Generation)] {
        &self.holders
    }

    /// In order.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.holders.iter().map(|(slot, _)| *slot)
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

    /// How many shards it takes to decode such a stripe.
    pub fn needed(&self) -> usize {
        self.needed
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TableSum(pub [u8; 8]);

/// A run of bytes in a stripe's data, before compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeRange {
    pub stripe: StripeId,
    pub offset: u32,
    pub len: u32,
}

impl StripeRange {
    pub fn range(self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }
}
