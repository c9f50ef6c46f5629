//! A snapshot of the disks that are at hand.

use std::sync::Arc;

use super::Drive;
use crate::disk::{Generation, Identity, Slot};

/// One unbroken spell of a disk being online. What is known of its contents ends with the spell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attachment(pub(super) u64);

#[derive(Clone)]
pub struct Member {
    pub slot: Slot,
    pub identity: Identity,
    pub attachment: Attachment,
    /// It may lack shards and journal records that it once had.
    pub old_copy: bool,
    pub(super) drive: Arc<Drive>,
}

impl Member {
    pub fn is_slow(&self) -> bool {
        self.drive.is_slow()
    }
}

#[derive(Clone, Default)]
pub struct Roster(pub(super) Arc<[Option<Member>]>);

impl Roster {
    pub fn get(&self, slot: Slot) -> Option<&Member> {
        self.0.get(slot.index())?.as_ref()
    }

    /// The member in `slot`, if it is the disk that `holder` names.
    pub fn holder(&self, slot: Slot, holder: Generation) -> Option<&Member> {
        self.get(slot).filter(|member| member.identity.holder == holder)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Member> {
        self.0.iter().flatten()
    }

    pub fn without_old_copies(&self) -> Self {
        Self(self.0.iter().map(|member| member.clone().filter(|m| !m.old_copy)).collect())
    }

    pub fn count(&self) -> usize {
        self.iter().count()
    }
}
