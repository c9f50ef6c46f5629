//! The names of things on disks. All of them are part of the on-disk format.

use derive_more::Display;

use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolId(pub Uuid);

/// Names a disk from its creation until it is lost or replaced. A rebuilt disk gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskId(pub Uuid);

/// A disk's place in the pool. A place within a stripe is a node.
#[derive(
    Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Slot(pub u16);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn first(count: usize) -> impl Iterator<Item = Self> {
        (0..count as u16).map(Self)
    }
}

/// Orders the disks that have filled a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Generation(pub u64);

impl Generation {
    /// The holder of a shard that no disk holds.
    pub const NONE: Self = Self(0);
    pub const FIRST: Self = Self(1);

    /// The successor that the writer of `epoch` makes. It also follows any that an earlier writer
    /// made and recorded only on disks that are away.
    pub fn next(self, epoch: Epoch) -> Self {
        Self(self.0.saturating_add(1).max(epoch.0.saturating_mul(1 << 16)))
    }
}

/// Counts the times that the pool was opened for writing, from 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

/// Never reused, because no two writers share an epoch.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Display,
)]
#[display("{}-{counter}", epoch.0)]
pub struct StripeId {
    pub epoch: Epoch,
    pub counter: u64,
}

impl StripeId {
    pub fn next(self) -> Self {
        Self { counter: self.counter.saturating_add(1), ..self }
    }
}

/// A run of journal records, named by its writer and its first record's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId {
    pub epoch: Epoch,
    pub first: u64,
}

/// Something that a disk stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Object {
    Label,
    Stamp,
    Segment(SegmentId),
    Shard(StripeId),
}
