//! What can go wrong with a stripe or with the set of disks.

use crate::disk::{DiskError, Holder, Slot, StripeId};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the pool is unavailable: {have} disks are usable, and it needs {need}; bring the others back"
    )]
    Unavailable { have: usize, need: usize },
    #[error(
        "the pool is read-only: {have} disks take writes, and writing needs {need}; bring others back or replace them"
    )]
    NoQuorum { have: usize, need: usize },
    #[error("the pool is read-only: it uses features {0:#x}, which this coopfs can only read")]
    ReadOnlyFeatures(u64),
    #[error("the pool is in use: {0} has its disks; unmount it there first")]
    InUse(Holder),
    #[error("the disks are full; delete files, or make room on the fullest disk")]
    Full,
    #[error("stripe {0} has too few good shards")]
    Unreadable(StripeId),
    #[error("disk {0:?} needs a newer coopfs: {1}")]
    TooNew(String, String),
    #[error("disk {0} has changed its state meanwhile; try again")]
    Changed(Slot),
    #[error("{0:?} cannot take a disk's place: {1}")]
    Unfit(String, String),
    #[error("disk {0}: {1}")]
    Disk(Slot, DiskError),
    #[error(transparent)]
    Code(#[from] crate::code::CodeError),
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;
