//! Places new stripes, by the disks' states now and by their load as it was last worked out.

use super::placement::{Placer, Room, Spread};
use super::slots::SlotTable;
use crate::code::Geometry;
use crate::format::{Purpose, Slot};
use crate::prelude::*;

pub struct Allocator {
    table: Arc<RwLock<SlotTable>>,
    /// The rooms are by slot.
    load: Mutex<(Placer, Vec<Room>)>,
}

impl Allocator {
    pub(super) fn new(table: Arc<RwLock<SlotTable>>) -> Self {
        Self { table, load: Mutex::default() }
    }

    /// Takes the disks' rooms, and the groups that hold stripes.
    pub fn set_load(&self, rooms: Vec<Room>, groups: impl Iterator<Item = Vec<Slot>>) {
        let (placer, known) = &mut *self.load.lock();
        placer.set_groups(groups);
        *known = rooms;
    }

    /// The slots for a stripe with shards of `len` bytes. Those that have `failed` count as away.
    pub fn place(
        &self,
        geometry: Geometry,
        len: u64,
        purpose: Purpose,
        failed: &BTreeSet<Slot>,
    ) -> Vec<Slot> {
        let (placer, rooms) = &mut *self.load.lock();
        let (mut disks, voters, quorum) = {
            let table = self.table.read();
            (table.disks(rooms), table.voters.clone(), table.write_margin.quorum(geometry))
        };
        failed.iter().for_each(|slot| disks[slot.index()].is_writable = false);
        // Every file depends on the checkpoint, so it should need no disks that the journal does not. It is
        // rather narrow than crowded into too few domains.
        let seats = (purpose == Purpose::Checkpoint && voters.seats.geometry == geometry)
            .then(|| voters.seats.slots.iter().copied().collect_vec());
        let is_working =
            |slot: &&Slot| disks.get(slot.index()).is_some_and(|disk| disk.is_writable);
        let slots = match seats {
            Some(seats)
                if !Spread::is_safe_now(&disks, geometry)
                    && seats.iter().filter(is_working).count() >= quorum =>
            {
                seats
            }
            preferred => placer.choose(&disks, geometry, len, preferred),
        };
        for slot in &slots {
            if let Some(room) = rooms.get_mut(slot.index()) {
                room.free = room.free.saturating_sub_unsigned(len);
            }
        }
        slots
    }
}
