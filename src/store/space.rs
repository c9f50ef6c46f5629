//! Free space in users' bytes, also when disks share a filesystem, and the disks' reserves.
//!
//! Bytes that a write has accepted are backed by the reserves until they are sealed. Another
//! program can take that room only between a reserve giving it up and the write that needs it.

use std::sync::Arc;

use itertools::Itertools;

use super::table::Table;
use super::{Drive, Health, Member, Members, Result, Store, StoreError};
use crate::disk::{DiskError, JOURNAL_RESERVE, Space};

/// Always preallocated on each disk: the journal's part, and one shard's worth for compacting.
pub(super) const STANDING_RESERVE: u64 = JOURNAL_RESERVE + (4 << 20);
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

/// The least that any online disk has.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    /// Below zero if something has eaten into what is kept back.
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
        let sharing = table.bays.iter_mut().filter_map(|bay| bay.space.as_mut());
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
        self.members.table.read().room.reserved >= self.reserve_for(writer, bytes)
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
        if !bays.iter().filter_map(|bay| Some(bay.space?.device)).all_unique() {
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
        let spaces = self.bays.iter().filter_map(|bay| bay.space);
        let reserves = spaces.map(|space| (space.device, space.reserved)).into_group_map();
        let online = self.bays.iter().filter(|bay| matches!(bay.health, Health::Online(_)));
        let rooms = online.filter_map(|bay| bay.space).map(|space| {
            let sharing = &reserves[&space.device];
            let share = sharing.len() as u64;
            let pooled = sharing.iter().fold(space.free, |sum, &held| sum.saturating_add(held));
            let in_all = (space.free / share).saturating_add(space.reserved);
            let kept = STANDING_RESERVE + HEADROOM.min(space.total / share / 32);
            let for_users = i128::from(pooled / share) - i128::from(kept);
            Room { for_users, in_all, reserved: space.reserved }
        });
        let least = |a: Room, b: Room| Room {
            for_users: a.for_users.min(b.for_users),
            in_all: a.in_all.min(b.in_all),
            reserved: a.reserved.min(b.reserved),
        };
        self.room = rooms.reduce(least).unwrap_or_default();
    }
}
