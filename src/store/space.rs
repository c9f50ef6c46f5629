//! Free space in users' bytes, also when disks share a filesystem, and the disks' reserves.
//!
//! Bytes that a write has accepted are backed by the reserves until they are sealed. Another
//! program can take that room only between a reserve giving it up and the write that needs it.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;

use super::table::Table;
use super::{Drive, Health, Member, Members, Result, Shares, Store, StoreError};
use crate::disk::{DiskError, JOURNAL_RESERVE, STANDING_RESERVE, Slot, Space};

/// Users' writes also leave this much free, or a 32nd of a small disk, for the journal to grow in.
const HEADROOM: u64 = 128 << 20;
const RESERVE_STEP: u64 = 4 << 20;
/// For the padding and the files of short stripes.
const SLACK: u64 = 256 << 10;

/// Who a write is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Writer {
    User,
    /// May use the headroom and the standing reserve, since it gives back more than it takes.
    Compactor,
}

/// What a disk has to offer, whatever it holds now.
#[derive(Clone, Copy)]
pub struct Allowance {
    /// Its part of its filesystem.
    pub size: u64,
    /// The bytes of shards that it can hold in all.
    pub limit: u64,
}

/// What a disk that is online, or is about to be recreated, can still take.
#[derive(Clone, Copy)]
struct Outlook {
    size: u64,
    /// Below zero if something has eaten into what is kept back. Shards that are owed to it count
    /// as used.
    for_users: i128,
    /// Whether those shards would fit at all.
    can_be_rebuilt: bool,
}

/// The least that any disk has.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    for_users: i128,
    in_all: u64,
    reserved: u64,
}

impl Members {
    /// The bytes of data that new stripes can hold. The fullest disk sets the limit.
    pub fn free_bytes(&self) -> i128 {
        self.table.read().room.for_users * self.geometry.k() as i128
    }

    /// The bytes that the fullest disk can take, its reserve included.
    pub fn least_room(&self) -> u64 {
        self.table.read().room.in_all
    }

    /// The slots whose disks have no room for the shards that they lack.
    pub fn too_full_to_rebuild(&self) -> Vec<Slot> {
        let outlooks = self.table.read().outlooks();
        let is_too_full = |slot: &Slot| outlooks[slot.index()].is_some_and(|it| !it.can_be_rebuilt);
        Slot::first(outlooks.len()).filter(is_too_full).collect()
    }

    /// By slot. The limits are too low while shards are being written, or wait to be deleted.
    pub fn allowances(&self) -> Vec<Option<Allowance>> {
        let table = self.table.read();
        let allowance = |(slot, outlook): (usize, Option<Outlook>)| {
            let limit = outlook?.for_users + i128::from(table.shares.due(slot));
            Some(Allowance { size: outlook?.size, limit: limit.clamp(0, u64::MAX.into()) as u64 })
        };
        table.outlooks().into_iter().enumerate().map(allowance).collect()
    }

    pub fn set_shares(&self, shares: Shares) {
        let mut table = self.table.write();
        table.shares = shares;
        table.recount_space();
    }

    /// The most that this disk can take.
    pub fn room_on(&self, member: &Member) -> u64 {
        let space = self.table.read().bays[member.slot.index()].space;
        space.map_or(u64::MAX, |space| space.free.saturating_add(space.reserved))
    }

    /// Takes what a disk said of its space along with a write, if it said anything.
    pub fn note_space(&self, member: &Member, space: Option<Space>) {
        if let Some(space) = space {
            self.set_space(&member.drive, space);
        }
    }

    pub(super) fn set_space(&self, drive: &Arc<Drive>, space: Space) {
        let mut table = self.table.write();
        let Some(bay) = table.bay_of(drive) else { return };
        table.bays[bay].space = Some(space);
        // Otherwise the estimate would follow whichever of them was probed longest ago.
        let present = table.bays.iter_mut().filter(|bay| bay.current_space().is_some());
        let sharing = present.filter_map(|bay| bay.space.as_mut());
        sharing.filter(|other| other.device == space.device).for_each(|o| o.free = space.free);
        table.recount_space();
    }
}

impl Store {
    /// The reserve that each disk needs for `bytes` of data that wait to be sealed.
    fn reserve_for(&self, writer: Writer, bytes: u64) -> u64 {
        let share = bytes.div_ceil(self.geometry_at_hand().k() as u64);
        let padding = share / 8 + SLACK + self.geometry.shard_symbols() as u64;
        share + padding + if writer == Writer::User { STANDING_RESERVE } else { JOURNAL_RESERVE }
    }

    pub fn has_reserved(&self, writer: Writer, bytes: u64) -> bool {
        // First, since it reads the table too, and a second read lock waits behind any writer.
        let needed = self.reserve_for(writer, bytes);
        self.members.table.read().room.reserved >= needed
    }

    /// Grows the reserves until they back `bytes` of data.
    pub fn reserve(&self, writer: Writer, bytes: u64) -> Result<()> {
        let needed = self.reserve_for(writer, bytes);
        let target = needed.next_multiple_of(RESERVE_STEP).max(STANDING_RESERVE);
        if self.resize_reserves(target, |held| held < needed) >= needed {
            return Ok(());
        }
        // Disks that share a filesystem may be holding each other's room.
        let bays = self.members.bays();
        if !bays.iter().filter_map(|bay| Some(bay.current_space()?.device)).all_unique() {
            self.resize_reserves(needed, |held| held > needed);
        }
        let least = self.resize_reserves(needed, |held| held < needed);
        if least < needed { Err(StoreError::Full) } else { Ok(()) }
    }

    /// Brings the reserves back to their standing size, for a pool with nothing to seal.
    pub fn settle_reserves(&self) {
        self.resize_reserves(STANDING_RESERVE, |held| held != STANDING_RESERVE);
    }

    /// Resizes those that `want` it, and returns the least that one of them then holds.
    fn resize_reserves(&self, target: u64, want: impl Fn(u64) -> bool) -> u64 {
        let (roster, bays) = (self.members.roster(), self.members.bays());
        let held = |slot: usize| bays[slot].space.map_or(0, |space| space.reserved);
        let chosen = roster.iter().filter(|member| want(held(member.slot.index())));
        let results = self.members.on_each(chosen, move |disk| match disk.reserve(target) {
            Ok(()) | Err(DiskError::Full) => disk.space(),
            Err(error) => Err(error),
        });
        let mut least = u64::MAX;
        // A disk that fails is done without, as in any other write.
        for (member, space) in results.into_iter().filter_map(|(m, space)| Some((m, space.ok()?))) {
            self.members.set_space(&member.drive, space);
            least = least.min(space.reserved);
        }
        least
    }
}

impl Table {
    pub fn recount_space(&mut self) {
        let online = self.bays.iter().filter(|bay| matches!(bay.health, Health::Online(_)));
        let online = online.filter_map(|bay| bay.space);
        let sharers = self.bays.iter().filter_map(|bay| Some(bay.current_space()?.device)).counts();
        let in_all = |it: Space| (it.free / sharers[&it.device] as u64).saturating_add(it.reserved);
        // A disk that is away must take its shards when it is back, so it sets a limit too.
        let for_users = |(slot, outlook): (usize, Option<Outlook>)| {
            outlook.map(|outlook| outlook.for_users).or_else(|| {
                let limit = self.places.as_ref()?.limits.get(&self.bays[slot].drive.name)?;
                Some(i128::from(*limit) - i128::from(self.shares.due(slot)))
            })
        };
        let room = online.clone().map(|space| space.reserved).min().map(|reserved| Room {
            for_users: self
                .outlooks()
                .into_iter()
                .enumerate()
                .filter_map(for_users)
                .min()
                .unwrap_or_default(),
            in_all: online.map(in_all).min().unwrap_or_default(),
            reserved,
        });
        self.room = room.unwrap_or_default();
    }

    /// By slot. Disks on one filesystem pool their reserves and their debts.
    fn outlooks(&self) -> Vec<Option<Outlook>> {
        let mut filesystems = HashMap::<u64, (u64, i128, i128)>::new();
        for (slot, bay) in self.bays.iter().enumerate() {
            let Some(space) = bay.current_space() else { continue };
            let disk = bay.health.attachment().and(bay.identity).map(|identity| identity.holder);
            let (sharers, reserved, owed) = filesystems.entry(space.device).or_default();
            *sharers += 1;
            *reserved += i128::from(space.reserved);
            *owed += i128::from(self.shares.owed(slot, disk));
        }
        let outlook = |Space { device, total, free, .. }| {
            let (sharers, reserved, owed) = filesystems[&device];
            let (size, left) =
                (total / sharers, (i128::from(free) + reserved - owed) / i128::from(sharers));
            Outlook {
                size,
                for_users: left - i128::from(STANDING_RESERVE + HEADROOM.min(size / 32)),
                can_be_rebuilt: owed == 0 || left >= JOURNAL_RESERVE.into(),
            }
        };
        self.bays.iter().map(|bay| bay.current_space().map(outlook)).collect()
    }
}
