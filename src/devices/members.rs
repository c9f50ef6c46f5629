//! A snapshot of the disks that are at hand.

use super::device::Device;
use crate::format::{Generation, Identity, Placement, Slot, StripeRecord};
use crate::prelude::*;

/// A disk lags once its calls take this many times as long as those of the disks that could be read
/// instead.
const LAG_FACTOR: u32 = 3;

/// Names one unbroken period in which a disk is online. What is known of the disk's contents holds
/// only for that period.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attachment(pub(super) u64);

#[derive(Clone)]
pub struct Member {
    pub slot: Slot,
    pub identity: Identity,
    pub attachment: Attachment,
    /// It may lack shards and journal records that it once had.
    pub old_copy: bool,
    pub is_rotational: bool,
    pub device: Arc<Device>,
    pub(super) peers: Arc<Peers>,
}

/// The disks that can be read, and how many of them are sure to be enough for a decode.
pub(super) struct Peers {
    pub devices: Vec<Arc<Device>>,
    pub needed: usize,
}

impl Member {
    pub fn is_slow(&self) -> bool {
        self.device.is_slow()
    }

    /// How long its calls take, at worst, now and lately.
    pub fn latency(&self) -> Duration {
        self.device.queue().latency()
    }

    pub fn is_remote(&self) -> bool {
        self.device.is_remote()
    }

    /// Whether its repair roles run elsewhere, beside its data.
    pub fn is_server(&self) -> bool {
        self.device.server().is_some()
    }

    /// Whether its repair roles run here, and fetch its data over a network.
    pub fn is_bucket(&self) -> bool {
        self.is_remote() && !self.is_server()
    }

    /// Whether a reader would do better to decode around it.
    pub fn is_lagging(&self) -> bool {
        let latency = self.latency();
        latency >= self.device.queue().min_read_timeout() && latency >= self.read_timeout()
    }

    /// How long a reader should wait for it. When all disks are slow, as behind one full link,
    /// decoding would only add to their load.
    pub fn read_timeout(&self) -> Duration {
        let mut latencies: Vec<_> =
            self.peers.devices.iter().map(|device| device.queue().latency()).collect();
        latencies.sort_unstable();
        let usual = latencies.get(self.peers.needed - 1).copied().unwrap_or_default();
        self.device.queue().min_read_timeout().max(usual * LAG_FACTOR)
    }
}

#[derive(Clone, Default)]
pub struct Members(pub(super) Arc<[Option<Member>]>);

impl Members {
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

    pub fn attachments(&self) -> Vec<Attachment> {
        self.iter().map(|member| member.attachment).collect()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.get(slot).is_some()
    }

    pub fn only(&self, is_wanted: impl Fn(&Member) -> bool) -> Self {
        Self(self.0.iter().map(|member| member.clone().filter(&is_wanted)).collect())
    }

    pub fn count(&self) -> usize {
        self.iter().count()
    }

    /// The member that should have `node`'s shard.
    pub fn holder_of(&self, record: &StripeRecord, node: usize) -> Option<&Member> {
        self.holder(record.shards[node].slot, record.shards[node].holder)
    }

    /// The same, for a caller who would rather decode than wait for a slow disk.
    pub fn fast_holder_of(&self, record: &StripeRecord, node: usize) -> Option<&Member> {
        self.holder_of(record, node).filter(|member| !member.is_lagging())
    }

    /// The slots of a placement whose shard none of these members has.
    pub fn lacking(&self, placement: &Placement) -> impl Iterator<Item = Slot> {
        let lacks = |&&(slot, holder): &&(Slot, Generation)| self.holder(slot, holder).is_none();
        placement.holders().iter().filter(lacks).map(|(slot, _)| *slot)
    }

    /// How many more shards such a stripe may lose, or `None` if these members have too few
    /// already.
    pub fn margin(&self, placement: &Placement) -> Option<usize> {
        (placement.holders().len() - self.lacking(placement).count())
            .checked_sub(placement.needed())
    }
}
