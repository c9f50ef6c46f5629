//! A snapshot of the disks that are at hand.

use std::sync::Arc;
use std::time::Duration;

use super::Drive;
use crate::disk::{Generation, Identity, Slot};

/// A disk lags once its calls take this many times as long as those of its stand-ins.
const LAG_FACTOR: u32 = 3;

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
    pub(super) peers: Arc<Peers>,
}

/// The disks that can be read, and how many of them a decode takes.
pub(super) struct Peers {
    pub drives: Vec<Arc<Drive>>,
    pub needed: usize,
}

impl Member {
    pub fn is_slow(&self) -> bool {
        self.drive.is_slow()
    }

    pub fn is_remote(&self) -> bool {
        self.drive.disk.is_remote()
    }

    /// Whether a reader would do better to decode around it.
    pub fn lags(&self) -> bool {
        let lag = self.drive.lag();
        lag >= self.drive.grace() && lag >= self.patience()
    }

    /// How long a reader should wait for it. When all disks are slow, as behind one full link,
    /// decoding would only add to their load.
    pub(super) fn patience(&self) -> Duration {
        let mut lags: Vec<_> = self.peers.drives.iter().map(|drive| drive.lag()).collect();
        lags.sort_unstable();
        let usual = lags.get(self.peers.needed - 1).copied().unwrap_or_default();
        self.drive.grace().max(usual * LAG_FACTOR)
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
