//! Where a disk's bytes go: a local directory, a server, a bucket, or a faulty disk in memory for tests.

mod directory;
mod durable;
mod error;
#[cfg(test)]
mod faulty;
mod filesystem;
mod local;
mod network;
mod remote;
mod roles;
mod s3;
mod shard;
mod superblock;

pub use directory::DirectoryInfo;
pub use error::{DiskError, LockHolder, Result};
#[cfg(test)]
pub use faulty::{Costs, FaultPlan, FaultyDisk, FaultyStore, Medium, SkippedFlush};
pub use filesystem::{BackingFs, Contents};
pub use local::{LABEL_NAME, LocalDisk, RequiredPath, erase};
pub use network::{cause, new_runtime};
pub use remote::*;
use roles::HelperOutput;
pub use roles::{Assignment, Exchange, MessageBody, NewcomerState, RepairId, RepairMessage};
pub use s3::{Bucket, BucketDisk};

#[cfg(any(test, fuzzing))]
pub use shard::ShardSource;
pub use shard::{BLOCK, Blocks, ChecksumTable, Shard, whole_blocks};
pub use superblock::{Superblock, put_superblock};

use crate::format::{Address, FormatVersion, KnownTerm, Label, Object, SegmentId, Stamp, StripeId};
use crate::prelude::*;
use crate::sys::IoStats;

/// The part of a disk's reserve that shards may not use, so that a delete can still be committed.
pub const JOURNAL_RESERVE: u64 = 2 << 20;
/// Always preallocated on each disk: the journal's part, and one shard's worth for compacting.
pub const STANDING_RESERVE: u64 = JOURNAL_RESERVE + (4 << 20);

/// Far above what is ever written: a segment's own limit, plus one largest record.
pub const MAX_SEGMENT: usize = 256 << 20;

/// What a probe finds at a disk's location.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProbeResult {
    /// A disk of this pool.
    Labelled {
        label: Label,
        /// `None` if it is damaged.
        stamp: Option<Box<Stamp>>,
        /// Whether the label or the stamp wants rewriting.
        is_damaged: bool,
        /// False if it is not the disk that was last claimed.
        claimed: bool,
    },
    /// Nothing, or only this pool's leftovers. `activity` changes while they are being deleted.
    Blank { activity: u64 },
    /// Something that must not be written to, with the reason.
    Unusable(String),
    /// A disk of this pool that a later release wrote, with the reason.
    TooNew(String),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DiskSpace {
    /// Equal for disks that draw on the same free space.
    pub device: u64,
    pub total: u64,
    pub free: u64,
    /// Set aside for this disk alone, and not part of `free`.
    pub reserved: u64,
}

/// A place that stores one disk of a pool. Every call may block.
///
/// A new back end implements the four small traits, and `PoolFile::open_backend` picks it by the
/// disk's location.
pub trait Backend: ObjectStore + Claims + DiskCapacity + RepairRoles + Send + Sync {
    /// A disk whose calls never wait gets them on its caller's thread, in a repeatable order.
    fn may_block(&self) -> bool {
        true
    }

    /// Where it runs the roles, if that is elsewhere. It can then fetch its own messages.
    fn server(&self) -> Option<&Address> {
        None
    }

    /// Whether it is behind a network, where other machines can reach it too.
    fn is_remote(&self) -> bool {
        self.server().is_some()
    }

    /// Whether a claim keeps other processes out. If not, only a later term in the stamp does.
    fn has_locks(&self) -> bool {
        true
    }

    /// Whether any process had a live claim on it at its last probe, if that is known.
    fn was_claimed(&self) -> Option<bool> {
        None
    }

    /// What it has been asked to do so far, if it counts that.
    fn io_stats(&self) -> Option<&IoStats> {
        None
    }

    /// The directories on this machine that cannot stay unchanged if the disk is lost.
    fn directories(&self) -> Vec<&Path> {
        Vec::new()
    }

    /// The newest format that it can serve, as of its last probe.
    fn newest_format(&self) -> FormatVersion {
        FormatVersion::NEWEST
    }
}

/// Stores a disk's objects. A write that returns `Ok` is durable on the disk that was claimed.
pub trait ObjectStore {
    /// Stores `parts` end to end, replacing the object atomically.
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()>;

    /// Like [`Self::put`], for a shard that no record counts on until this has returned. A crash may
    /// leave any part of it, which saves a flush.
    fn add_shard(&self, id: StripeId, parts: &[&[u8]]) -> Result<()> {
        self.put(Object::Shard(id), parts)
    }

    /// Adds to a segment that is `offset` bytes long. A back end that cannot append may keep each
    /// addition as an object of its own. Reads may find a few more bytes after it, and then zeros.
    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()>;

    /// The bytes of `ranges`, end to end.
    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes>;

    /// The object, or its first `limit` bytes.
    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>>;

    /// What a segment has from `offset` on, which is the start of a record. It may stop after any record.
    fn read_appended(&self, segment: SegmentId, offset: u64) -> Result<Vec<u8>> {
        let mut bytes = self.read_up_to(Object::Segment(segment), MAX_SEGMENT)?;
        Ok(bytes.split_off(bytes.len().min(offset as usize)))
    }

    /// No fewer bytes than the object has from `offset` on now.
    fn most_bytes_from(&self, _: Object, _offset: u64) -> Result<usize> {
        Ok(usize::MAX)
    }

    /// Makes the next read of the object come from the medium, as far as that is possible.
    fn uncache(&self, _: Object) {}

    /// Not durable, and no error if the object is not there.
    fn delete(&self, object: Object) -> Result<()>;

    fn list_segments(&self) -> Result<Vec<SegmentId>>;

    /// The next few shards from `start` on, sorted and without gaps. Empty at the end.
    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>>;
}

/// Finds out which disk is at a location, and keeps other processes from writing to it.
pub trait Claims {
    /// Looks without writing.
    fn probe(&self) -> Result<ProbeResult>;

    /// Has the next probe look again, in a back end that saves requests by repeating its last answer.
    fn forget_probe(&self) {}

    /// Locks the disk that is there now. Writes fail once another has taken its place. A disk that
    /// other machines can reach refuses, if it has seen a later writer than the caller has.
    fn claim(&self, known_term: Option<KnownTerm>) -> Result<()>;

    fn release(&self);

    /// Readies and claims a blank disk. It stays blank until it is given a stamp and a label.
    fn prepare(&self) -> Result<()>;

    /// A dead filesystem still answers probes, so only a write shows that a disk works.
    /// The first one after a claim also finishes what an earlier writer left half done.
    fn test_write(&self) -> Result<()>;
}

/// Reports a disk's free space, and sets some of it aside.
pub trait DiskCapacity {
    fn space(&self) -> Result<DiskSpace>;

    /// The filesystem that the disk is on, or would be made on. `None` if the back end cannot tell.
    fn filesystem(&self) -> Result<Option<BackingFs>> {
        Ok(None)
    }

    /// The bytes that a disk made here could hold, counting what an earlier attempt has left.
    fn capacity_when_blank(&self) -> Result<u64> {
        self.space().map(|space| space.free)
    }

    /// Sets `bytes` aside, or as many as there are, for writes that find the disk full.
    fn reserve(&self, bytes: u64) -> Result<()>;
}

/// The steps of a repair or a scrub that run next to the data. By default they run in this process,
/// so a back end that only stores objects overrides none of them.
pub trait RepairRoles: ObjectStore {
    /// The helper's role. It reads through gaps of up to `max_gap` bytes instead of skipping them.
    fn help(&self, assignment: &Assignment, shard: Shard, max_gap: usize) -> Result<HelperOutput> {
        roles::help(self, assignment, shard, max_gap)
    }

    /// The newcomer's download phase.
    fn receive(&self, assignment: &Assignment, downloads: Vec<RepairMessage>) -> Result<Exchange> {
        roles::receive(assignment, downloads)
    }

    /// The newcomer's exchange phase, which ends with the verified shard stored.
    fn install(&self, _: &Assignment, shard: Shard, exchange: Exchange) -> Result<()> {
        roles::install(self, shard, exchange)
    }

    /// A message that this disk has kept, for a newcomer that cannot fetch it.
    fn collect(&self, _: RepairId, message: &RepairMessage) -> Result<Bytes> {
        Err(DiskError::Undelivered(vec![message.from]))
    }

    /// Fetches a shard straight from another server, and stores it once it has been verified.
    fn copy_from(&self, _: &Address, _: Shard) -> Result<()> {
        Err(DiskError::Undelivered(Vec::new()))
    }

    /// Drops what it has kept for a repair.
    fn forget(&self, _: RepairId) {}

    /// Like [`Self::read_cold`], for a caller who does not need the bytes.
    fn check_cold(&self, shard: Shard) -> Result<()> {
        self.read_cold(shard).map(drop)
    }

    /// Checks every byte that the medium has of a shard, and returns them.
    fn read_cold(&self, shard: Shard) -> Result<Blocks> {
        let (object, whole) = (Object::Shard(shard.stripe), 0..shard.len);
        self.uncache(object);
        let blocks = shard.read(self, &shard.read_table(self)?, &[whole]);
        // A scrub would otherwise push all else out of the cache.
        self.uncache(object);
        blocks
    }
}
