//! Takes back disks that have moved, while the pool is open.

use anyhow::{Context, Result, ensure};

use super::Replacer;
use crate::admin::Warn;
use crate::admin::moved::is_current;

use crate::format::{Location, Slot};

impl Replacer {
    /// It is no error if some of the `locations` are disks in use, or none of this pool's.
    pub fn relocate(&self, locations: &[Location], warn: Warn) -> Result<()> {
        let (volume, _lock) = (self.fs.volume(), self.changing.lock());
        volume.quorum().check_access()?;
        volume.devices().probe_all(volume.devices().timeout());
        let mut count = 0;
        for location in locations.iter().filter(|it| self.slot_at(it).is_none()) {
            match self.moved_slot(location) {
                Ok(slot) => self.take_back(slot, location).map(|()| count += 1)?,
                Err(why) => warn(format!("passing over {location:?}: {why}")),
            }
        }
        ensure!(
            count > 0,
            "there is nothing to take back: process {} has the pool open, and misses none of these disks",
            std::process::id()
        );
        // The pool may have been waiting for these disks to have its quorum.
        if let Err(error) = volume.restore_redundancy() {
            log::warn!("cannot write yet: {error}");
        }
        self.record()
    }

    /// The slot whose disk this is, or why it is not to be taken.
    fn moved_slot(&self, location: &Location) -> Result<Slot> {
        let (file, devices) = (self.inventory.file(), self.fs.volume().devices());
        let info = file.surveyor().survey(location)?;
        let label = info.label.filter(|label| label.pool == file.id);
        let slot =
            label.context("it is no disk of this pool; `coopfs replace` rebuilds one there")?.slot;
        ensure!(!devices.readable().contains(slot), "disk {slot} is in use elsewhere");
        ensure!(
            is_current(&info, &devices.slots(), &devices.watermarks().stored_commits, &file),
            "it is an earlier disk {slot}, or an older copy"
        );
        Ok(slot)
    }

    /// The file names the new place first, so a crash in between leaves the disk to the next mount.
    fn take_back(&self, slot: Slot, location: &Location) -> Result<()> {
        let (pool, devices) = (&self.inventory.pool, self.fs.volume().devices());
        let (entry, before) =
            (self.inventory.file().surveyor().entry(pool, location)?, self.inventory.file());
        let (device, old) =
            (self.inventory.device(&entry)?, devices.slots()[slot.index()].device.clone());
        self.inventory.update(|file| {
            // Disks whose places are not known all have the same name.
            let is_old =
                |at: &usize| file.disks.get(*at).is_some_and(|disk| disk.name(pool) == old.name());
            let at = [slot.index()].into_iter().chain(0..file.disks.len()).find(is_old);
            file.disks[at.context("the pool's file does not list the old place")?] = entry;
            Ok(())
        })?;
        if let Err(error) = devices.relocate(slot, device) {
            self.inventory.update(|file| {
                file.disks = before.disks;
                Ok(())
            })?;
            return Err(error.into());
        }
        devices.probe_all(devices.timeout());
        log::info!("disk {slot} has moved to {location:?}");
        Ok(())
    }
}
