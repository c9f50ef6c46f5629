//! Checks and records what users ask for: replacements, their cancelling, and spares.

use std::fs;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytesize::ByteSize;

use super::Replacer;
use super::inventory::{held_by, least_held};
use crate::admin::directories::{check_apart, check_not_nested};
use crate::admin::location::{directories_among, resolve_location};
use crate::admin::pool_file::Replacement;
use crate::admin::status::{DiskDirectory, warnings};
use crate::admin::{Warn, layout};
use crate::backend::BackingFs;
use crate::devices::placement::{Disk, Usable};
use crate::devices::{DiskPlaces, Health, SlotInfo};
use crate::format::{DiskEntry, Location, Role, Slot};
use crate::prelude::*;
use crate::volume::{check_dispensable, limit_of_blank};

/// A loss of capacity is worth a warning from this part of it on.
const NOTABLE_PART: u64 = 50;

/// A disk, as a user names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::Display)]
#[serde(rename_all = "snake_case")]
pub enum DiskRef {
    #[display("slot {_0}")]
    Slot(Slot),
    /// Absolute.
    #[display("{_0:?}")]
    Path(Location),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplaceRequest {
    pub old: DiskRef,
    /// Canonical.
    pub new: Location,
}

pub(super) fn check_distinct(pool: &Path, new: &[&Location]) -> Result<()> {
    if let Some(twice) = new.iter().duplicates().next() {
        bail!("{twice:?} is given twice; each disk needs a directory of its own");
    }
    check_apart(pool, &directories_among(new.iter().copied()))
}

impl Replacer {
    /// The pool has it from now on.
    pub fn use_key(&self, key_file: Option<&Path>) -> Result<()> {
        key_file.map_or(Ok(()), |path| self.inventory.update(|file| file.use_key(Some(path))))
    }

    /// Records all of them or none. Those that were given before are no error.
    pub fn order(&self, requests: &[ReplaceRequest], force: bool, warn: Warn) -> Result<()> {
        let (volume, pool, _lock) = (self.fs.volume(), &self.inventory.pool, self.changing.lock());
        volume.devices().probe_all(volume.devices().timeout());
        volume.quorum().check_may_add_members()?;
        check_distinct(pool, &requests.iter().map(|order| &order.new).collect_vec())?;
        let (file, slots) = (self.inventory.file(), volume.devices().slots());
        let mut wanted = Vec::new();
        for ReplaceRequest { old, new } in requests {
            let filled = self.slot_at(new);
            // Once it has been replaced, the old path names no disk.
            let slot = self.slot_of(old).or_else(|error| match old {
                DiskRef::Path(_) => filled.ok_or(error),
                DiskRef::Slot(_) => Err(error),
            })?;
            ensure!(wanted.iter().all(|(other, _)| *other != slot), "slot {slot} is given twice");
            if let Some(other) = filled.filter(|&other| other != slot) {
                bail!("{new:?} is disk {other} already; choose an empty directory");
            }
            let SlotInfo { health, record, .. } = &slots[slot.index()];
            ensure!(
                record.role != Role::Draining,
                "disk {slot} is being removed; `coopfs task cancel` gives that up"
            );
            let is_usable = health.attachment().is_some() || matches!(health, Health::Lost { .. });
            if !force && !is_usable {
                check_dispensable(volume, slot)?;
            }
            let pending = file.replacements.iter().find(|known| known.by.is_at(pool, new));
            if let Some(Replacement { slot: other, .. }) =
                pending.filter(|known| known.slot != slot)
            {
                bail!("{new:?} is replacing disk {other}; choose another, or cancel that first");
            }
            let is_new = pending.is_none() && !(filled.is_some() && is_usable);
            wanted.push((slot, is_new.then_some(new)));
        }
        let wanted = wanted.into_iter().filter_map(|(slot, new)| Some((slot, new?))).collect_vec();
        let sized: Vec<_> = wanted
            .iter()
            .map(|&(slot, new)| held_by(volume, slot).map(|it| (new, it)))
            .try_collect()?;
        let entries = self.make_ready(&sized)?;
        let leaving = wanted.iter().map(|(slot, _)| *slot).collect_vec();
        let warnings = self.warnings_for(&entries, &leaving, &DiskPlaces::default());
        warnings.into_iter().chain(self.capacity_warning(&entries, &leaving)?).for_each(warn);
        self.inventory.update(|file| {
            for (slot, by) in leaving.into_iter().zip(entries) {
                file.spares.retain(|spare| spare.path != by.path);
                file.replacements.retain(|earlier| earlier.slot != slot);
                file.replacements.push(Replacement { slot, by });
            }
            Ok(())
        })?;
        let is_ordered =
            |entry: &&DiskEntry| requests.iter().any(|order| entry.is_at(pool, &order.new));
        let file = self.inventory.file();
        file.candidates().filter(is_ordered).for_each(|it| self.inventory.approve(it));
        Ok(self.inventory.record(volume)?)
    }

    /// Says what the pool would hold with the `new` disks in these slots, if that is less than now.
    fn capacity_warning(&self, new: &[DiskEntry], slots: &[Slot]) -> Result<Option<String>> {
        let (volume, mut smaller) = (self.fs.volume(), Vec::new());
        let mut disks = volume.space().load()?.disks;
        let capacity = |disks: &[Disk]| Usable::of(disks, volume.devices().geometry()).usable_bytes;
        let before = capacity(&disks);
        for (entry, slot) in new.iter().zip(slots).filter(|(entry, _)| entry.mount_point.is_some())
        {
            let Some(BackingFs { space, .. }) = self.inventory.device(entry)?.filesystem() else {
                continue;
            };
            let limit =
                limit_of_blank(space.total).saturating_sub(space.total.saturating_sub(space.free));
            if mem::replace(&mut disks[slot.index()].room.limit, limit) > limit {
                smaller.push(format!(
                    "{:?} has {} free",
                    entry.name(&self.inventory.pool),
                    ByteSize(space.free)
                ));
            }
        }
        let [before, after] = [before, capacity(&disks)].map(ByteSize);
        let text = || {
            format!("{}, so the pool would shrink from {before} to {after}", smaller.join(" and "))
        };
        Ok((after.0 < before.0 - before.0 / NOTABLE_PART).then(text))
    }

    /// Simulated disks are left out, since they are known to share the pool's filesystem.
    pub(super) fn warnings_for(
        &self,
        new: &[DiskEntry],
        leaving: &[Slot],
        places: &DiskPlaces,
    ) -> Vec<String> {
        let (inventory, members) = (&self.inventory, self.fs.volume().devices());
        let (file, pool, slots) = (inventory.file(), &inventory.pool, members.slots());
        let is_real = |entry: &&DiskEntry| entry.mount_point.is_some();
        let look = |entry: &DiskEntry| {
            let filesystem = inventory.device(entry).ok().and_then(|it| it.filesystem());
            DiskDirectory::new(entry.name(pool), filesystem)
        };
        let staying = file.disks.iter().filter(is_real);
        let staying = staying.filter_map(|disk| layout::attached(&slots, disk, pool));
        let staying =
            staying.filter(|(slot, _)| !leaving.contains(slot)).map(|(_, info)| DiskDirectory {
                name: info.device.name().to_owned(),
                devices: info.block_devices(),
                filesystem: None,
            });
        let others =
            file.candidates().filter(is_real).filter(|&entry| !new.contains(entry)).map(look);
        let new = new.iter().filter(is_real).map(look).collect_vec();
        warnings::of_new_disks(&new, &staying.chain(others).collect_vec(), places)
    }

    pub fn cancel(&self, targets: &[DiskRef]) -> Result<()> {
        let _lock = self.changing.lock();
        let slots: Vec<_> = targets.iter().map(|target| self.slot_of(target)).try_collect()?;
        self.inventory.update(|file| {
            for slot in slots {
                let at = file.replacements.iter().position(|known| known.slot == slot);
                let at = at.with_context(|| format!("disk {slot} is not being replaced"))?;
                file.replacements.remove(at);
            }
            Ok(())
        })
    }

    pub fn add_spares(&self, paths: &[Location], warn: Warn) -> Result<()> {
        let (pool, _lock) = (&self.inventory.pool, self.changing.lock());
        self.fs.volume().quorum().check_may_add_members()?;
        check_distinct(pool, &paths.iter().collect_vec())?;
        for known in self.inventory.file().entries().filter_map(|entry| entry.place(pool)) {
            ensure!(!paths.contains(&known), "{known:?} is in the pool already; see its status");
        }
        let needed = least_held(self.fs.volume())?;
        let entries = self.make_ready(&paths.iter().map(|path| (path, needed)).collect_vec())?;
        self.warnings_for(&entries, &[], &self.fs.volume().devices().places())
            .into_iter()
            .for_each(warn);
        self.inventory.update(|file| {
            file.spares.extend(entries.clone());
            Ok(())
        })?;
        entries.iter().for_each(|spare| self.inventory.approve(spare));
        self.record()
    }

    pub fn remove_spares(&self, paths: &[Location]) -> Result<()> {
        let (pool, _lock) = (&self.inventory.pool, self.changing.lock());
        self.fs.volume().quorum().check_may_add_members()?;
        self.inventory.update(|file| {
            for path in paths {
                let find =
                    |path: &Location| file.spares.iter().position(|spare| spare.is_at(pool, path));
                let at =
                    find(path).or_else(|| find(&resolve_location(path.directory()?, None).ok()?));
                let unknown = || format!("{path:?} is not a spare; `coopfs status` lists those");
                file.spares.remove(at.with_context(unknown)?);
            }
            Ok(())
        })?;
        self.record()
    }

    /// Makes the directories that are not there yet, and removes them again if any is unfit, or
    /// has less than its number of bytes free. A disk that was removed from this pool loses its label.
    pub(super) fn make_ready(&self, paths: &[(&Location, u64)]) -> Result<Vec<DiskEntry>> {
        let (pool, file, mut made) = (&self.inventory.pool, self.inventory.file(), Vec::new());
        let devices = self.fs.volume().devices();
        let mut admit = |path: &Location, needed| {
            if let Some(directory) = path.directory() {
                if let Some(at) = self.mount_point.as_ref().filter(|at| directory.starts_with(at)) {
                    bail!("{path:?} is inside the pool's own mount at {at:?}; choose another");
                }
                let known = file.entries().filter_map(|entry| entry.directory(pool));
                known
                    .filter(|known| known != directory)
                    .try_for_each(|other| check_not_nested(directory, &other))?;
                if !directory.exists() {
                    fs::create_dir(directory).with_context(|| format!("cannot create {path:?}"))?;
                    made.push(directory.to_owned());
                }
            }
            // A spare keeps its mount point, which tells an unmounted one from an empty one.
            let spare = file.spares.iter().find(|spare| spare.is_at(pool, path));
            let entry = spare.cloned().map_or_else(|| file.surveyor().entry(pool, path), Ok)?;
            // The next slot's label is from an `add` that failed at its last step.
            let (mut unused, device) =
                (devices.roster().with_role(Role::Removed), self.inventory.device(&entry)?);
            unused.push(Slot(devices.slots().len() as u16));
            if device.identify().is_some_and(|(label, _)| unused.contains(&label.slot)) {
                devices.unlabel_if(&device, move |label| unused.contains(&label.slot))?;
                device.release();
            }
            let fit = self.inventory.check_fit(&entry, needed, devices.timeout());
            fit.map(|()| entry).map_err(|why| {
                anyhow!(
                    "cannot use {path:?}: {why}; choose an empty directory with room for a disk"
                )
            })
        };
        let entries: Result<_> = paths.iter().map(|&(path, needed)| admit(path, needed)).collect();
        if entries.is_err() {
            made.iter().for_each(|path| drop(fs::remove_dir(path)));
        }
        entries
    }

    pub fn slot_of(&self, target: &DiskRef) -> Result<Slot> {
        let slot = match target {
            DiskRef::Slot(slot) => {
                let info = self.fs.volume().devices().slots().into_iter().nth(slot.index());
                info.filter(|info| info.record.role != Role::Removed).map(|info| info.slot)
            }
            // The disk may hang, so it is looked at only if its name is not enough.
            DiskRef::Path(path) => self
                .slot_at(path)
                .or_else(|| self.slot_at(&resolve_location(path.directory()?, None).ok()?)),
        };
        slot.context(format!("{target} is no disk of the pool; `coopfs status` lists those"))
    }

    pub(super) fn slot_at(&self, path: &Location) -> Option<Slot> {
        let slots = self.fs.volume().devices().slots();
        Slot::first(slots.len()).find(|slot| {
            Path::new(&slots[slot.index()].device.name()) == Path::new(&path.to_string())
        })
    }
}
