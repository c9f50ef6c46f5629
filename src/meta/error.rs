//! What can go wrong with the metadata.

use std::io;

use itertools::Itertools;

use crate::disk::{Slot, StripeId};
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum MetaError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the index failed: {0}")]
    Index(#[from] io::Error),
    #[error("the index differs from the journal")]
    IndexDiffers,
    #[error("metadata is damaged: {0}")]
    Damaged(&'static str),
    #[error("metadata has record version {0}, which needs a newer coopfs")]
    Version(u8),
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
    #[error("the work was interrupted")]
    Interrupted,
    #[error("the pool is open read-only; mount it without -o ro")]
    ReadOnly,
}

pub type Result<T, E = MetaError> = std::result::Result<T, E>;
