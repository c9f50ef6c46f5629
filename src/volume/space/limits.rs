//! What each disk can still take, also when disks share a filesystem or are away.

use super::shard_bytes::ShardBytes;
use crate::backend::{DiskSpace, JOURNAL_RESERVE, STANDING_RESERVE};
use crate::devices::{Health, SlotInfo};
use crate::format::Slot;
use crate::prelude::*;

/// Users' writes leave this much of a disk free, or a 32nd of a small one, for the journal to grow.
const HEADROOM: u64 = 128 << 20;

/// What a disk has to offer, whatever it holds now.
#[derive(Clone, Copy)]
pub struct DiskLimit {
    /// Its part of its filesystem.
    pub size: u64,
    /// The bytes of shards that it can hold in all.
    pub limit: u64,
}

/// What a disk that is online, or is about to be recreated, can still take.
#[derive(Clone, Copy)]
struct DiskHeadroom {
    size: u64,
    /// Below zero if something has eaten into what is kept back. Shards that are owed to it count
    /// as used.
    for_users: i128,
    /// Whether those shards would fit at all.
    can_be_rebuilt: bool,
}

/// The disks' limits at one moment.
#[derive(Default)]
pub struct DiskLimits {
    /// The bytes that users' shards may still take on the fullest disk. It is below zero if
    /// something has eaten into what is kept back.
    pub for_users: i128,
    /// The bytes that the fullest disk can take, its reserve included.
    pub in_all: u64,
    /// The smallest reserve.
    pub reserved: u64,
    /// The slots whose disks have no space for the shards that they lack.
    pub too_full_to_rebuild: Vec<Slot>,
    /// By slot. They are too low while shards are being written, or wait to be deleted.
    pub by_slot: Vec<Option<DiskLimit>>,
    /// The bytes of shards that belong in the fullest slot.
    pub most_shard_bytes: u64,
}

impl DiskLimits {
    /// `recorded` has the [`DiskLimit::limit`] that each location had when its disk was last seen.
    pub fn of(slots: &[SlotInfo], shards: &ShardBytes, recorded: &HashMap<String, u64>) -> Self {
        let headrooms = headrooms(slots, shards);
        let numbered = || headrooms.iter().copied().enumerate();
        let online = slots.iter().filter(|info| matches!(info.health, Health::Online(_)));
        let online = online.filter_map(|info| info.space);
        let sharers = slots.iter().filter_map(|info| Some(info.current_space()?.device)).counts();
        let in_all =
            |it: DiskSpace| (it.free / sharers[&it.device] as u64).saturating_add(it.reserved);
        // A disk that is away must take its shards when it is back, so it sets a limit too.
        let for_users = |(slot, headroom): (usize, Option<DiskHeadroom>)| {
            let away = || recorded.get(slots[slot].device.name()).map(|&limit| i128::from(limit));
            headroom.map(|it| it.for_users).or_else(|| Some(away()? - i128::from(shards.due(slot))))
        };
        let limit_of = |(slot, headroom): (usize, Option<DiskHeadroom>)| {
            let limit = headroom?.for_users + i128::from(shards.due(slot));
            Some(DiskLimit { size: headroom?.size, limit: limit.clamp(0, u64::MAX.into()) as u64 })
        };
        let is_too_full =
            |slot: &Slot| headrooms[slot.index()].is_some_and(|it| !it.can_be_rebuilt);
        let reserved = online.clone().map(|space| space.reserved).min();
        Self {
            for_users: reserved.and(numbered().filter_map(for_users).min()).unwrap_or(0),
            in_all: online.map(in_all).min().unwrap_or(0),
            reserved: reserved.unwrap_or(0),
            too_full_to_rebuild: Slot::first(slots.len()).filter(is_too_full).collect(),
            by_slot: numbered().map(limit_of).collect(),
            most_shard_bytes: (0..slots.len()).map(|slot| shards.due(slot)).max().unwrap_or(0),
        }
    }
}

/// By slot. Disks on one filesystem pool their reserves and their debts.
fn headrooms(slots: &[SlotInfo], shards: &ShardBytes) -> Vec<Option<DiskHeadroom>> {
    let mut filesystems = HashMap::<u64, (u64, i128, i128)>::new();
    for (slot, info) in slots.iter().enumerate() {
        let Some(space) = info.current_space() else { continue };
        let disk = info.health.attachment().and(info.identity).map(|identity| identity.holder);
        let (sharers, reserved, owed) = filesystems.entry(space.device).or_default();
        *sharers += 1;
        *reserved += i128::from(space.reserved);
        *owed += i128::from(shards.owed(slot, disk));
    }
    let headroom = |DiskSpace { device, total, free, .. }| {
        let (sharers, reserved, owed) = filesystems[&device];
        let (size, left) =
            (total / sharers, (i128::from(free) + reserved - owed) / i128::from(sharers));
        DiskHeadroom {
            size,
            for_users: left - i128::from(STANDING_RESERVE + HEADROOM.min(size / 32)),
            can_be_rebuilt: owed == 0 || left >= JOURNAL_RESERVE.into(),
        }
    };
    slots.iter().map(|info| info.current_space().map(headroom)).collect()
}
