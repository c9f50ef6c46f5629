//! What each disk can still take, also when disks share a filesystem or are away.

use super::shard_bytes::ShardBytes;
use crate::backend::{DiskSpace, JOURNAL_RESERVE, STANDING_RESERVE};
use crate::code::Geometry;
use crate::devices::placement::{Room, placeable};
use crate::devices::{DeviceSet, Health, SlotInfo};
use crate::format::{Role, Slot};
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
    /// What one shard of each of users' new stripes may still take. It is below zero if something has
    /// eaten into what is kept back.
    pub for_users: i128,
    /// The same with all that is kept back, and the reserves.
    pub in_all: u64,
    /// The bytes that the fullest voter can take, its reserve included.
    pub on_voters: u64,
    /// What enough disks for a stripe have in their reserves.
    pub reserved: u64,
    /// By slot.
    pub rooms: Vec<Room>,
    /// The slots whose disks have no space for the shards that they lack.
    pub too_full_to_rebuild: Vec<Slot>,
    /// By slot. They are too low while shards are being written, or wait to be deleted.
    pub by_slot: Vec<Option<DiskLimit>>,
    /// By slot, the bytes of shards that belong there.
    pub shard_bytes: Vec<u64>,
}

impl DiskLimits {
    /// `recorded` has the [`DiskLimit::limit`] that each location had when its disk was last seen.
    pub fn of(devices: &DeviceSet, shards: &ShardBytes, recorded: &HashMap<String, u64>) -> Self {
        let (slots, geometry, roster) = (devices.slots(), devices.geometry(), devices.roster());
        let headrooms = headrooms(&slots, shards);
        let room = |(info, headroom): (&SlotInfo, &Option<DiskHeadroom>)| {
            let due = i128::from(shards.due(info.slot));
            let away = || Some(i128::from(*recorded.get(info.device.name())?) - due);
            let free = headroom.map(|it| it.for_users).or_else(away).unwrap_or(i64::MAX.into());
            Room {
                limit: (free + due).clamp(0, u64::MAX.into()) as u64,
                free: free.clamp(i64::MIN.into(), i64::MAX.into()) as i64,
            }
        };
        let rooms = slots.iter().zip(&headrooms).map(room).collect_vec();
        let limit_of = |(room, headroom): (&Room, &Option<DiskHeadroom>)| {
            headroom.map(|it| DiskLimit { size: it.size, limit: room.limit })
        };

        let sharers = slots.iter().filter_map(|info| Some(info.current_space()?.device)).counts();
        let online =
            |info: &SlotInfo| info.space.filter(|_| matches!(info.health, Health::Online(_)));
        let all_of = |info: &SlotInfo| {
            let in_all =
                |it: DiskSpace| (it.free / sharers[&it.device] as u64).saturating_add(it.reserved);
            online(info).map_or(i64::MAX, |space| i64::try_from(in_all(space)).unwrap_or(i64::MAX))
        };
        let gross = slots
            .iter()
            .zip(&rooms)
            .map(|(info, &room)| Room { free: all_of(info), ..room })
            .collect_vec();
        let (voters, reserves) =
            (roster.voters(), slots.iter().filter_map(|info| Some(online(info)?.reserved)));
        let on_voters = slots.iter().filter(|info| voters.contains(info.slot)).map(all_of).min();
        let reserved = enough_hold(reserves, geometry);
        // The shards of disks that are out have a claim on the others, unless there are too few of those.
        let (disks, out) = (roster.disks(&rooms), roster.with_role(Role::Out));
        let can_rebuild = disks.iter().filter(|disk| disk.is_open()).count() >= geometry.n();
        let owed = out
            .iter()
            .filter(|_| can_rebuild)
            .map(|&slot| i128::from(shards.due(slot)))
            .sum::<i128>();
        let if_online = |bytes: i64| reserved.map_or(0, |_| bytes);
        let is_too_full =
            |slot: &Slot| headrooms[slot.index()].is_some_and(|it| !it.can_be_rebuilt);
        Self {
            for_users: i128::from(if_online(placeable(&disks, geometry)))
                - owed / geometry.n() as i128,
            in_all: if_online(placeable(&roster.disks(&gross), geometry)) as u64,
            on_voters: if_online(on_voters.unwrap_or(0)) as u64,
            reserved: reserved.unwrap_or(0),
            too_full_to_rebuild: Slot::first(slots.len()).filter(is_too_full).collect(),
            by_slot: rooms.iter().zip(&headrooms).map(limit_of).collect(),
            shard_bytes: slots.iter().map(|info| shards.due(info.slot)).collect(),
            rooms,
        }
    }
}

/// The most that `n` of these reserves hold, or all of them if there are fewer.
pub fn enough_hold(reserves: impl Iterator<Item = u64>, geometry: Geometry) -> Option<u64> {
    reserves.k_largest(geometry.n()).next_back()
}

fn kept_back(size: u64) -> u64 {
    STANDING_RESERVE + HEADROOM.min(size / 32)
}

/// The bytes of shards that an empty disk can hold.
pub fn limit_of_blank(size: u64) -> u64 {
    size.saturating_sub(kept_back(size))
}

/// By slot. Disks on one filesystem pool their reserves and their debts.
fn headrooms(slots: &[SlotInfo], shards: &ShardBytes) -> Vec<Option<DiskHeadroom>> {
    let mut filesystems = HashMap::<u64, (u64, i128, i128)>::new();
    for info in slots {
        let Some(space) = info.current_space() else { continue };
        let disk = info.health.attachment().and(info.identity).map(|identity| identity.holder);
        let (sharers, reserved, owed) = filesystems.entry(space.device).or_default();
        *sharers += 1;
        *reserved += i128::from(space.reserved);
        *owed += i128::from(shards.owed(info.slot, disk));
    }
    let headroom = |DiskSpace { device, total, free, .. }| {
        let (sharers, reserved, owed) = filesystems[&device];
        let (size, left) =
            (total / sharers, (i128::from(free) + reserved - owed) / i128::from(sharers));
        DiskHeadroom {
            size,
            for_users: left - i128::from(kept_back(size)),
            can_be_rebuilt: owed == 0 || left >= JOURNAL_RESERVE.into(),
        }
    };
    slots.iter().map(|info| info.current_space().map(headroom)).collect()
}
