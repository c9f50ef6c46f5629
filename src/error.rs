//! Why an operation on a pool failed. All layers above the back ends share this error.

use bytesize::ByteSize;

use crate::backend::{DiskError, LockHolder};
use crate::code::{CodeError, Geometry};
use crate::format::{FormatError, FormatVersion, Slot, StripeId};
use crate::prelude::*;
use crate::sys::in_words;

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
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
    InUse(LockHolder),
    #[error("the disks are full; delete files or snapshots, or make room on the fullest disk")]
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
    Code(#[from] CodeError),

    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("cannot watch the disks' directories, so they cannot sleep: {}", in_words(.0))]
    Watch(io::Error),
    #[error("the index failed: {}", in_words(.0))]
    Index(#[from] io::Error),
    #[error("the index differs from the journal")]
    IndexDiffers,
    #[error("stripe {0} has no record")]
    NoRecord(StripeId),
    #[error("journal record {0} is on none of the disks at hand; bring back the missing disks")]
    JournalGap(u64),
    #[error("the disks hold different histories of this pool; were they taken from two copies?")]
    Forked,
    #[error(
        "too few disks are current: disk {} is an old copy; bring back a missing disk, or try \
         -o ro to read what is there",
        .0.iter().join(" and disk ")
    )]
    OldCopy(Vec<Slot>),
    #[error(
        "some files can be read only if disk {0} comes back, and a replaced disk never does; bring \
         it back, or give those files up with --force (`coopfs status` lists them)"
    )]
    StillNeeded(Slot),
    #[error("another mount has changed the pool since this one read it; mount it again")]
    Superseded,
    #[error("coopfs is too old for format version {v} at {0}; update and restart it there, or replace those disks", v = FormatVersion::NEWEST)]
    OldServer(String),
    #[error("the change is made, but a crash undoes it until the pool can be written again: {0}")]
    NotDurable(String),
    #[error("too few disks took the new format; see `coopfs status`, and run this again")]
    NotUpgraded,
    #[error("that needs format version 2, and the pool has version 1; run `coopfs upgrade` first")]
    NeedsUpgrade,
    #[error(
        "a stripe needs {need} disks, and only {have} would take its shards; add or bring back disks, or choose a narrower geometry with `coopfs reshape`"
    )]
    TooNarrow { have: usize, need: usize },
    #[error(
        "some stripes of an earlier geometry lie on {0} disks, and fewer would be left; run `coopfs reshape` to its end first"
    )]
    WiderStripes(usize),
    #[error(
        "some files can be read only if disk {0} comes back; bring it back, or else delete the damaged files that `coopfs status` lists"
    )]
    NeededToRemove(Slot),
    #[error("the data does not fit: the disks lack {} ({} bytes); delete files or add disks", ByteSize(*.0), .0)]
    NoRoom(u64),
    #[error("disks are away; bring them back, or replace or remove them")]
    DisksAway,
    #[error("part of the metadata is only on disks that are away; bring them back")]
    MetadataAway,
    #[error(
        "write-margin=0 needs more data disks than parities, and the pool has {0}; two halves of it could otherwise both write"
    )]
    UnsafeMargin(Geometry),
    #[error(
        "some stripes on those disks cannot be read; bring back missing disks, or else delete the damaged files that `coopfs status` lists"
    )]
    Unmovable,
    #[error("the {0} was cancelled, or a later one took its place")]
    Cancelled(&'static str),
    #[error(
        "the {0} is paused: {1}. A mount goes on with it when it can, and `coopfs task cancel` gives it up"
    )]
    Paused(&'static str, String),
    #[error("the pool is encrypted, and needs its passphrase; give --passphrase-file")]
    Locked,
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error(
        "the pool is not encrypted, so it takes no passphrase; if it should be, these are not its disks"
    )]
    NotEncrypted,
    #[error("no disk at hand has a sound copy of the pool's key; bring back the others")]
    NoKey,
    #[error(
        "too few disks took the new passphrase, so keep both until this has worked from the new one to itself: {0}"
    )]
    PassphraseUnsure(String),
    #[error("the work was interrupted")]
    Interrupted,
    #[error("the pool is open read-only; mount it without -o ro")]
    ReadOnly,
    #[error("this mount only follows the pool; run that where `coopfs status` says it is written")]
    Follower,
}

impl PoolError {
    /// Whether the pool cannot be opened until disks come back.
    pub fn needs_more_disks(&self) -> bool {
        matches!(
            self,
            Self::JournalGap(_) | Self::MetadataAway | Self::OldCopy(_) | Self::Unavailable { .. }
        )
    }

    /// Whether it concerns disks or one stripe, so that work on other stripes may still succeed.
    pub fn is_from_disks(&self) -> bool {
        matches!(
            self,
            Self::Unavailable { .. }
                | Self::NoQuorum { .. }
                | Self::Full
                | Self::Unreadable(_)
                | Self::Changed(_)
                | Self::Disk(..)
                | Self::Code(_)
        )
    }
}

pub type Result<T, E = PoolError> = std::result::Result<T, E>;
