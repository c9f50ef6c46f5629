//! Extents, and the count of references to a stripe's bytes.

use derive_more::{Add, AddAssign};

use super::extend::added;
use super::inode::Ino;
use super::snapshot::SnapshotId;
use super::stripe::StripeRange;
use crate::prelude::*;

/// Live extents sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtentKey {
    /// The last snapshot that has these bytes, if the live file no longer does.
    pub saved_for: Option<SnapshotId>,
    pub ino: Ino,
    /// The offset in the file.
    pub start: u64,
}

impl ExtentKey {
    pub const FIRST: Self = Self::live(Ino(0), 0);

    pub const fn live(ino: Ino, start: u64) -> Self {
        Self { saved_for: None, ino, start }
    }

    /// What one such extent counts as.
    pub fn reference(self) -> References {
        if self.saved_for.is_some() { References::SAVED } else { References::LIVE }
    }
}

impl fmt::Display for ExtentKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "inode {} at {}", self.ino, self.start)?;
        self.saved_for.map_or(Ok(()), |id| write!(f, " in snapshot {id}"))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ExtentRecord {
    pub location: StripeRange,
    /// Only later snapshots have it.
    #[serde(with = "added")]
    pub written_after: SnapshotId,
}

/// How many extents refer to some bytes of a stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Add, AddAssign)]
pub struct References {
    pub live: u64,
    pub saved: u64,
}

impl References {
    pub const NONE: Self = Self { live: 0, saved: 0 };
    pub const LIVE: Self = Self { live: 1, saved: 0 };
    pub const SAVED: Self = Self { live: 0, saved: 1 };

    pub fn total(self) -> u64 {
        self.live.saturating_add(self.saved)
    }

    pub fn are_only_saved(self) -> bool {
        self.live == 0 && self.saved > 0
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            live: self.live.saturating_sub(other.live),
            saved: self.saved.saturating_sub(other.saved),
        }
    }
}

/// Bytes of a stripe with more than one reference. Those with one have no key of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedRange {
    pub len: u32,
    pub references: References,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The bytes of the stripe that any extent refers to.
    pub bytes: u64,
    /// Those of them in shared ranges.
    #[serde(with = "added")]
    pub shared: u64,
}

/// An inode that has no name left.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Unlinked {
    /// No later snapshot has it.
    #[serde(with = "added")]
    pub after: SnapshotId,
}
