//! Free space in users' bytes, also when disks share a filesystem.

use std::sync::Arc;

use itertools::Itertools;

use super::members::Table;
use super::{Drive, Health, Members};
use crate::disk::Space;

/// Kept free on each disk, so that a full pool can still journal, delete and compact.
const RESERVE: u64 = 128 << 20;

impl Members {
    /// The bytes of data that new stripes can hold. The fullest disk sets the limit.
    pub fn free_bytes(&self) -> u64 {
        self.table.read().free_per_disk.saturating_mul(self.geometry.k() as u64)
    }

    pub(super) fn set_space(&self, drive: &Arc<Drive>, space: Space) {
        let mut table = self.table.write();
        let bay = table.bay_of(drive);
        table.bays[bay].space = Some(space);
        // Otherwise the estimate would follow whichever of them was probed longest ago.
        let sharing = table.bays.iter_mut().filter_map(|bay| bay.space.as_mut());
        sharing.filter(|other| other.device == space.device).for_each(|other| *other = space);
        table.recount_space();
    }
}

impl Table {
    pub fn recount_space(&mut self) {
        let sharing = self.bays.iter().filter_map(|bay| bay.space).counts_by(|space| space.device);
        let online = self.bays.iter().filter(|bay| matches!(bay.health, Health::Online(_)));
        let free = online.filter_map(|bay| bay.space).map(|space| {
            let share = sharing[&space.device] as u64;
            (space.free / share).saturating_sub(RESERVE.min(space.total / share / 8))
        });
        self.free_per_disk = free.min().unwrap_or(0);
    }
}
