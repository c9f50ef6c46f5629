//! Gives up on disks that have been faulted or offline for long enough. Spares take their slots, and
//! with no spare their shards are rebuilt in the other disks' free space.

use anyhow::Result;

use super::Replacer;
use super::inventory::{LOOK_TIMEOUT, held_by};
use crate::admin::pool_file::Replacement;
use crate::admin::status::warnings;
use crate::devices::{Health, SlotInfo};
use crate::format::{DiskEntry, Role, Slot};
use crate::prelude::*;
use crate::volume::{check_dispensable, check_wide_enough, set_role};

/// Disks that failed within this time of each other wait for each other, to be repaired together.
const TOGETHER: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_secs(10);

pub struct SpareTask {
    delay: Duration,
    failing_since: BTreeMap<Slot, Instant>,
    looked: Option<Instant>,
}

impl SpareTask {
    pub fn new(delay: Duration) -> Self {
        Self { delay, failing_since: BTreeMap::new(), looked: None }
    }

    /// Keeps the spares' states fresh, and lets them take over if they `may`.
    pub fn step(&mut self, replacer: &Replacer, may: bool) -> Result<()> {
        let (volume, inventory) = (replacer.fs.volume(), &replacer.inventory);
        let mut due = if may { self.due(replacer) } else { Vec::new() };
        let pending = inventory.file().replacements;
        due.retain(|&slot| pending.iter().all(|replacement| replacement.slot != slot));
        let (roster, is_known) =
            (volume.devices().roster(), volume.devices().roster().with_role(Role::Out));
        let has_news = due.iter().any(|slot| !is_known.contains(slot));
        let is_fresh = self.looked.is_some_and(|at| at.elapsed() < LOOK_INTERVAL);
        if !has_news && (is_fresh || volume.devices().standby().is_on()) {
            return Ok(());
        }
        self.looked = Some(Instant::now());
        let mut spares = inventory.look_at_spares(volume)?;
        let readable = volume.devices().readable();
        due.retain(|&slot| readable.get(slot).is_some() || check_dispensable(volume, slot).is_ok());
        if due.is_empty() || volume.quorum().check_may_add_members().is_err() {
            return Ok(());
        }
        // Disks that cannot be read get the spares first.
        due.sort_by_key(|&slot| readable.get(slot).is_some());
        let (mut taken, mut left) = (Vec::new(), Vec::new());
        for slot in due {
            let needed = held_by(volume, slot)?;
            match spares
                .iter()
                .position(|spare| inventory.check_fit(spare, needed, LOOK_TIMEOUT).is_ok())
            {
                Some(at) => taken.push((slot, spares.remove(at))),
                None => left.extend((!is_known.contains(&slot)).then_some(slot)),
            }
        }
        if !taken.is_empty() {
            return Self::put_in(replacer, taken);
        }
        let has_disks = check_wide_enough(&roster.disks(&[]), volume.devices().geometry()).is_ok();
        if has_disks && !left.is_empty() && volume.is_writable() {
            log::warn!("rebuilding {} in the other disks' free space", warnings::disks(&left));
            set_role(volume, &left, Role::Out)?;
        }
        Ok(())
    }

    fn put_in(replacer: &Replacer, taken: Vec<(Slot, DiskEntry)>) -> Result<()> {
        let (inventory, lock) = (&replacer.inventory, replacer.changing.lock());
        inventory.update(|file| {
            for (slot, by) in taken {
                let is_free = file.replacements.iter().all(|other| other.slot != slot);
                if let Some(at) = file.spares.iter().position(|spare| is_free && *spare == by) {
                    let name = by.name(&inventory.pool);
                    log::warn!("the spare {name:?} takes over from disk {slot}");
                    file.replacements.push(Replacement { slot, by: file.spares.remove(at) });
                }
            }
            Ok(())
        })?;
        drop(lock);
        replacer.replace_absent(false)
    }

    fn due(&mut self, replacer: &Replacer) -> Vec<Slot> {
        let (volume, slots) = (replacer.fs.volume(), replacer.fs.volume().devices().slots());
        // While the pool is unavailable the time does not count: its disks are on their way back.
        let is_available = volume.devices().available().is_ok();
        for SlotInfo { slot, health, record, .. } in slots {
            match health {
                Health::Offline(_) | Health::Faulted(_) | Health::Unwritable(..)
                    if is_available && matches!(record.role, Role::Active | Role::Out) =>
                {
                    self.failing_since.entry(slot).or_insert_with(Instant::now);
                }
                _ => _ = self.failing_since.remove(&slot),
            }
        }
        let ages = self.failing_since.iter().map(|(&slot, since)| (slot, since.elapsed()));
        let (due, others): (Vec<_>, Vec<_>) = ages.partition(|(_, age)| *age >= self.delay);
        let is_close = |(_, age): &(Slot, Duration)| {
            due.iter().any(|(_, older)| older.saturating_sub(*age) < TOGETHER)
        };
        match others.iter().any(is_close) {
            true => Vec::new(),
            false => due.iter().map(|(slot, _)| *slot).collect_vec(),
        }
    }
}
