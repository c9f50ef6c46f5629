//! One disk: the narrow interface that all I/O crosses, and the formats of what it stores.

mod error;
#[cfg(test)]
pub mod faulty;
mod frame;
mod ids;
mod label;
mod local;
mod roles;
mod shard;

use std::ops::Range;

pub use error::{DiskError, Result};
pub use frame::{FORMAT_VERSION, FrameError, Framed};
pub use ids::{DiskId, Epoch, Generation, Object, PoolId, SegmentId, Slot, StripeId};
pub use label::{Features, Identity, Label, stored_geometry};
pub use local::{Anchor, LABEL_NAME, LocalDisk, erase, mount_point_of};
pub use roles::Help;
pub use shard::{BLOCK, Blocks, CrcTable, Shard, TableSum};

use crate::code::{Helper, Message, Newcomer, PartialShard};

/// What a probe finds at a disk's location.
#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    /// A disk of this pool. `claimed` is false if it is not the one that was last claimed.
    Labelled { label: Label, claimed: bool },
    /// Nothing, or only this pool's leftovers. `activity` changes while they are being deleted.
    Blank { activity: u64 },
    /// Something that must not be written to, with the reason.
    Unusable(String),
    /// A disk of this pool that a later release wrote, with the reason.
    TooNew(String),
}

#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// Equal for disks that draw on the same free space.
    pub device: u64,
    pub total: u64,
    pub free: u64,
}

/// A place that stores objects for one pool. Every call may block, and a write that returns `Ok`
/// is durable on the disk that was claimed.
pub trait Disk: Send + Sync {
    /// Looks without writing.
    fn probe(&self) -> Result<Found>;

    /// Locks the disk that is there now. Writes fail once another has taken its place.
    fn claim(&self) -> Result<()>;

    fn release(&self);

    /// Readies and claims a blank disk. It stays blank until it is given a stamp and a label.
    fn prepare(&self) -> Result<()>;

    /// A dead filesystem still answers probes, so only a write shows that a disk works.
    fn test_write(&self) -> Result<()>;

    fn space(&self) -> Result<Space>;

    /// Stores `parts` end to end, replacing the object atomically.
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()>;

    /// Adds to a segment that is `offset` bytes long. A back end that cannot append may keep each
    /// addition as an object of its own.
    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()>;

    /// The bytes of `ranges`, end to end.
    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Vec<u8>>;

    /// The object, or its first `limit` bytes.
    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>>;

    /// Not durable, and no error if the object is not there.
    fn delete(&self, object: Object) -> Result<()>;

    fn list_segments(&self) -> Result<Vec<SegmentId>>;

    /// The next few shards from `start` on, sorted and without gaps. Empty at the end.
    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>>;

    /// The helper's role.
    fn help(&self, shard: Shard, helper: &Helper) -> Result<Help> {
        roles::help(self, shard, helper)
    }

    /// The newcomer's download phase.
    fn receive(
        &self,
        newcomer: Newcomer,
        downloads: &[Message],
    ) -> Result<(PartialShard, Vec<Message>)> {
        Ok(newcomer.download(downloads)?)
    }

    /// The newcomer's exchange phase, which ends with the verified shard stored.
    fn install(&self, shard: Shard, partial: PartialShard, exchanges: &[Message]) -> Result<()> {
        shard.install(self, &partial.exchange(exchanges)?)
    }

    /// Checks every byte of a shard.
    fn verify(&self, shard: Shard) -> Result<()> {
        let whole = 0..shard.len;
        shard.read(self, &shard.read_table(self)?, &[whole]).map(drop)
    }
}
