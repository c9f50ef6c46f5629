//! Decides whether a disk may be rebuilt, unasked, in a directory that is empty or gone.

use std::collections::HashMap;
use std::sync::Arc;

use bytesize::ByteSize;

use super::table::{Bay, Table};
use super::{Drive, Members};
use crate::disk::{Contents, Filesystem};
use crate::sys::filesystem::FilesystemId;

/// Disks that are sold as one size differ by less than this.
const SIZE_TOLERANCE_PERCENT: u64 = 10;

/// What the journal knows of the directories that users have chosen, by their names.
#[derive(Default)]
pub struct Places {
    /// With the filesystem that each was on, if that is known.
    pub chosen: HashMap<String, Option<FilesystemId>>,
    /// The size of the smallest disk.
    pub least_size: u64,
    /// The bytes of shards that each can hold in all.
    pub limits: HashMap<String, u64>,
}

impl Places {
    /// Whether a disk of this size would leave the pool with less room than it has.
    pub fn is_too_small(&self, size: u64) -> bool {
        size < self.least_size / 100 * (100 - SIZE_TOLERANCE_PERCENT)
    }
}

impl Members {
    pub fn set_places(&self, places: Places) {
        let mut table = self.table.write();
        table.places = Some(Arc::new(places));
        table.recount_space();
    }

    /// Says why no disk may be made at a spare's or a replacement's location, if none may.
    pub fn check_place(&self, drive: &Arc<Drive>) -> Result<(), String> {
        let found =
            drive.start(|disk| disk.filesystem()).wait().map_err(|error| error.to_string())?;
        found.map_or(Ok(()), |found| self.table.read().check_blank(drive, &found))
    }

    pub fn places(&self) -> Arc<Places> {
        self.table.read().places.clone().unwrap_or_default()
    }
}

impl Table {
    /// Says why no disk may be made in this blank directory, if none may.
    pub fn check_blank(&self, drive: &Arc<Drive>, found: &Filesystem) -> Result<(), String> {
        let Some(places) = &self.places else { return Ok(()) };
        let filesystem = match places.chosen.get(&drive.name) {
            Some(id) if id.is_none_or(|id| id == found.id) => return Ok(()),
            Some(_) => format!("another filesystem is at {:?} now, which", found.mount_point),
            None => "the pool has never had a disk there, and that filesystem".into(),
        };
        let shares = |bay: &Bay| {
            !Arc::ptr_eq(&bay.drive, drive) && !bay.devices().is_disjoint(&found.devices)
        };
        let needed = self.bay_of(drive).map_or(0, |slot| self.shares.due(slot));
        let why = if found.contents != Contents::Nothing {
            "holds other files, or is only a part of one that may".into()
        } else if let Some(slot) = self.bays.iter().position(shares) {
            format!("shares a device with disk {slot}")
        } else if places.is_too_small(found.space.total) || found.space.free < needed {
            let [size, least] = [found.space.total, places.least_size.max(needed)].map(ByteSize);
            format!("is too small: {size}, where a disk needs {least}")
        } else {
            return Ok(());
        };
        Err(format!("{filesystem} {why}"))
    }
}
