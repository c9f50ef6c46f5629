//! The places that users have chosen for disks, where one may be rebuilt without asking.

use crate::prelude::*;
use crate::sys::FilesystemId;

/// Disks that are sold as one size differ by less than this.
const SIZE_TOLERANCE_PERCENT: u64 = 10;

/// What the journal knows of the directories that users have chosen, by their names.
#[derive(Default)]
pub struct DiskPlaces {
    /// With the filesystem that each was on, if that is known.
    pub chosen: HashMap<String, Option<FilesystemId>>,
    /// The size of the smallest disk.
    pub least_size: u64,
    /// By slot, the bytes of shards that a rebuilt disk must take.
    pub shard_bytes: Vec<u64>,
}

impl DiskPlaces {
    /// Whether a disk of this size would leave the pool with less space than it has.
    pub fn is_too_small(&self, size: u64) -> bool {
        size < self.least_size / 100 * (100 - SIZE_TOLERANCE_PERCENT)
    }
}
