//! The pool's shape as it is in force: its geometry, its voters, and what is asked of each disk.
//!
//! Each commit records the disks' roles from here, and opening a pool puts them back.

use super::placement::{Disk, Room, choose_seats};
use super::slots::{Health, SlotTable};
use super::{Device, majority};
use crate::backend::STANDING_RESERVE;
use crate::code::Geometry;
use crate::error::PoolError;
use crate::format::{DiskRecord, PoolId, Role, Seats, Shortage, Slot, Voters, WriteMargin};
use crate::prelude::*;

/// A disk with no more than this has been filled by something else, and would hold up the journal.
const LEAST_VOTERS_ROOM: u64 = STANDING_RESERVE + (256 << 10);

pub struct Roster {
    pool: PoolId,
    timeout: Duration,
    table: Arc<RwLock<SlotTable>>,
}

impl From<Shortage> for PoolError {
    fn from(Shortage { have, need }: Shortage) -> Self {
        Self::NoQuorum { have, need }
    }
}

impl Roster {
    pub(super) fn new(table: Arc<RwLock<SlotTable>>, pool: PoolId, timeout: Duration) -> Self {
        Self { pool, timeout, table }
    }

    /// Changes whenever a disk's state or role has, or the geometry.
    pub fn version(&self) -> u64 {
        self.table.read().roster_version
    }

    pub fn set_geometry(&self, geometry: Geometry) {
        self.table.write().change(|table| table.geometry = geometry);
    }

    pub fn set_write_margin(&self, margin: WriteMargin) {
        self.table.write().write_margin = margin;
    }

    /// The disks that a write needs, of a stripe's or of the voters.
    pub fn write_quorum(&self, geometry: Geometry) -> usize {
        self.table.read().write_margin.quorum(geometry)
    }

    pub fn voters(&self) -> Arc<Voters> {
        self.table.read().voters.clone()
    }

    /// The next stamps will say so.
    pub fn set_voters(&self, voters: Voters) {
        self.table.write().change(|table| table.voters = Arc::new(voters));
    }

    /// Seats that would be better than the voters', if there are any and they could be taken now.
    pub fn better_seats(&self) -> Option<Seats> {
        let table = self.table.read();
        let (geometry, current) = (table.geometry, &table.voters.seats);
        if table.slots.len() == geometry.n() && current.geometry == geometry {
            return None;
        }
        let mut disks = table.disks(&[]);
        for disk in &mut disks {
            let info = &table.slots[disk.slot.index()];
            disk.is_writable &= !info.condition.old_copy;
            let is_cramped = info
                .space
                .is_some_and(|it| it.free.saturating_add(it.reserved) < LEAST_VOTERS_ROOM);
            disk.room.free = -i64::from(is_cramped);
        }
        let seats = Seats { geometry, slots: choose_seats(&disks, geometry, &current.slots) };
        let working = seats.slots.iter().filter(|slot| disks[slot.index()].is_writable).count();
        let need = match current.geometry == geometry {
            true => majority(geometry),
            false => table.write_margin.quorum(geometry),
        };
        (seats != *current && seats.slots.len() == geometry.n() && working >= need).then_some(seats)
    }

    /// Adds slots with no location, until there are `count`.
    pub fn extend_to(&self, count: usize) {
        let mut table = self.table.write();
        while table.slots.len() < count {
            table.push(Device::nowhere(self.pool, self.timeout), DiskRecord::default());
        }
        table.change(|_| ());
    }

    /// Changes what is recorded of a disk. One that is removed is let go of.
    pub fn update(&self, slot: Slot, change: impl FnOnce(&mut DiskRecord)) {
        let mut table = self.table.write();
        let left = table.change(|table| {
            let info = &mut table.slots[slot.index()];
            change(&mut info.record);
            (info.record.role == Role::Removed).then(|| {
                info.health = Health::Offline("it has been removed".into());
                mem::replace(&mut info.device, Device::nowhere(self.pool, self.timeout))
            })
        });
        drop(table);
        left.inspect(|device| device.release());
    }

    pub fn with_role(&self, role: Role) -> Vec<Slot> {
        let table = self.table.read();
        table.slots.iter().filter(|info| info.record.role == role).map(|info| info.slot).collect()
    }

    /// All slots' disks, with these rooms, which are by slot.
    pub fn disks(&self, rooms: &[Room]) -> Vec<Disk> {
        self.table.read().disks(rooms)
    }
}
