//! Checks and records what users ask for: replacements, their cancelling, and spares.

use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::Replacer;
use crate::daemon::directories::{check_apart, check_not_nested};
use crate::daemon::layout;
use crate::daemon::location::{Location, directories};
use crate::daemon::pool_file::{DiskEntry, Replacement};
use crate::daemon::warnings::{self, Placed};
use crate::disk::Slot;
use crate::store::Health;

/// A disk, as a user names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Slot(Slot),
    /// Absolute.
    Path(Location),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub old: Target,
    /// Canonical.
    pub new: Location,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Slot(slot) => write!(f, "slot {slot}"),
            Self::Path(path) => write!(f, "{path:?}"),
        }
    }
}

fn check_distinct(pool: &Path, new: &[&Location]) -> Result<()> {
    if let Some(twice) = new.iter().duplicates().next() {
        bail!("{twice:?} is given twice; each disk needs a directory of its own");
    }
    check_apart(pool, &directories(new.iter().copied()))
}

impl Replacer {
    /// The pool has it from now on.
    pub fn use_key(&self, key_file: Option<&Path>) -> Result<()> {
        key_file.map_or(Ok(()), |path| self.inventory.update(|file| file.use_key(Some(path))))
    }

    /// Records all of them or none. Those that were given before are no error.
    pub fn order(&self, orders: &[Order], force: bool, warn: &mut dyn FnMut(String)) -> Result<()> {
        let (meta, pool, _turn) = (&self.fs.meta, &self.inventory.pool, self.enrolling.lock());
        meta.store.members.survey(meta.store.deadline());
        meta.check_may_enrol()?;
        check_distinct(pool, &orders.iter().map(|order| &order.new).collect_vec())?;
        let (file, bays) = (self.inventory.file(), meta.store.members.bays());
        let mut wanted = Vec::new();
        for Order { old, new } in orders {
            let filled = self.slot_at(new);
            // Once it has been replaced, the old path names no disk.
            let slot = self.slot_of(old).or_else(|error| match old {
                Target::Path(_) => filled.ok_or(error),
                Target::Slot(_) => Err(error),
            })?;
            ensure!(wanted.iter().all(|(other, _)| *other != slot), "slot {slot} is given twice");
            if let Some(other) = filled.filter(|&other| other != slot) {
                bail!("{new:?} is disk {other} already; choose an empty directory");
            }
            let health = &bays[slot.index()].health;
            let is_usable = health.attachment().is_some() || matches!(health, Health::Lost { .. });
            if !force && !is_usable {
                meta.check_dispensable(slot)?;
            }
            let pending = file.replacements.iter().find(|known| known.by.is_at(pool, new));
            if let Some(Replacement { slot: other, .. }) =
                pending.filter(|known| known.slot != slot)
            {
                bail!("{new:?} is replacing disk {other}; choose another, or cancel that first");
            }
            wanted.push((
                slot,
                (pending.is_none() && !(filled.is_some() && is_usable)).then_some(new),
            ));
        }
        let wanted = wanted.into_iter().filter_map(|(slot, new)| Some((slot, new?))).collect_vec();
        let entries = self.admit(&wanted.iter().map(|(_, new)| *new).collect_vec())?;
        let leaving = wanted.iter().map(|(slot, _)| *slot).collect_vec();
        self.warnings_for(&entries, &leaving).into_iter().for_each(warn);
        self.inventory.update(|file| {
            for (slot, by) in leaving.into_iter().zip(entries) {
                file.spares.retain(|spare| spare.path != by.path);
                file.replacements.retain(|earlier| earlier.slot != slot);
                file.replacements.push(Replacement { slot, by });
            }
            Ok(())
        })?;
        let is_ordered =
            |entry: &&DiskEntry| orders.iter().any(|order| entry.is_at(pool, &order.new));
        self.inventory
            .file()
            .outsiders()
            .filter(is_ordered)
            .for_each(|it| self.inventory.approve(it));
        Ok(self.inventory.record(meta)?)
    }

    /// Simulated disks are left out, since they are known to share the pool's filesystem.
    fn warnings_for(&self, new: &[DiskEntry], leaving: &[Slot]) -> Vec<String> {
        let (inventory, members) = (&self.inventory, &self.fs.meta.store.members);
        let (file, pool, bays) = (inventory.file(), &inventory.pool, members.bays());
        let is_real = |entry: &&DiskEntry| entry.mount_point.is_some();
        let look = |entry: &DiskEntry| {
            Placed::new(
                entry.name(pool),
                inventory.drive(entry).ok().and_then(|it| it.filesystem()),
            )
        };
        let staying = file
            .disks
            .iter()
            .filter(is_real)
            .filter_map(|disk| layout::attached(&bays, disk, pool));
        let staying = staying.filter(|(slot, _)| !leaving.contains(slot)).map(|(_, bay)| Placed {
            name: bay.drive.name.clone(),
            devices: bay.devices(),
            filesystem: None,
        });
        let others =
            file.outsiders().filter(is_real).filter(|&entry| !new.contains(entry)).map(look);
        let new = new.iter().filter(is_real).map(look).collect_vec();
        warnings::of_new_disks(&new, &staying.chain(others).collect_vec(), &members.places())
    }

    pub fn cancel(&self, targets: &[Target]) -> Result<()> {
        let _turn = self.enrolling.lock();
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

    pub fn add_spares(&self, paths: &[Location], warn: &mut dyn FnMut(String)) -> Result<()> {
        let (pool, _turn) = (&self.inventory.pool, self.enrolling.lock());
        self.fs.meta.check_may_enrol()?;
        check_distinct(pool, &paths.iter().collect_vec())?;
        for known in self.inventory.file().entries().filter_map(|entry| entry.place(pool)) {
            ensure!(!paths.contains(&known), "{known:?} is in the pool already; see its status");
        }
        let entries = self.admit(&paths.iter().collect_vec())?;
        self.warnings_for(&entries, &[]).into_iter().for_each(warn);
        self.inventory.update(|file| {
            file.spares.extend(entries.clone());
            Ok(())
        })?;
        entries.iter().for_each(|spare| self.inventory.approve(spare));
        self.record()
    }

    pub fn remove_spares(&self, paths: &[Location]) -> Result<()> {
        let (pool, _turn) = (&self.inventory.pool, self.enrolling.lock());
        self.fs.meta.check_may_enrol()?;
        self.inventory.update(|file| {
            for path in paths {
                let find =
                    |path: &Location| file.spares.iter().position(|spare| spare.is_at(pool, path));
                let at =
                    find(path).or_else(|| find(&Location::resolve(path.directory()?, None).ok()?));
                file.spares.remove(at.with_context(|| {
                    format!("{path:?} is not a spare; `coopfs status` lists those")
                })?);
            }
            Ok(())
        })?;
        self.record()
    }

    /// Makes the directories that are not there yet, and removes them again if any is unfit.
    fn admit(&self, paths: &[&Location]) -> Result<Vec<DiskEntry>> {
        let (pool, file, mut made) = (&self.inventory.pool, self.inventory.file(), Vec::new());
        let needed = self.fs.meta.per_disk()?.bytes;
        let mut admit = |path: &Location| {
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
            let entry =
                spare.cloned().map_or_else(|| DiskEntry::of(pool, path, file.key.as_ref()), Ok)?;
            let fit = self.inventory.check_fit(&entry, needed, self.fs.meta.store.deadline());
            fit.map(|()| entry).map_err(|why| {
                anyhow!(
                    "cannot use {path:?}: {why}; choose an empty directory with room for a disk"
                )
            })
        };
        let entries: Result<_> = paths.iter().map(|path| admit(path)).collect();
        if entries.is_err() {
            made.iter().for_each(|path| drop(fs::remove_dir(path)));
        }
        entries
    }

    fn slot_of(&self, target: &Target) -> Result<Slot> {
        let slot = match target {
            Target::Slot(slot) => {
                Some(*slot).filter(|s| s.index() < self.fs.meta.store.geometry.n())
            }
            // The disk may hang, so it is looked at only if its name is not enough.
            Target::Path(path) => self
                .slot_at(path)
                .or_else(|| self.slot_at(&Location::resolve(path.directory()?, None).ok()?)),
        };
        slot.with_context(|| {
            format!("{target} is no disk of the pool; `coopfs status` lists those")
        })
    }

    fn slot_at(&self, path: &Location) -> Option<Slot> {
        let bays = self.fs.meta.store.members.bays();
        let mut slots = Slot::first(bays.len());
        slots.find(|slot| Path::new(&bays[slot.index()].drive.name) == Path::new(&path.to_string()))
    }
}
