//! Gives spares the slots of disks that have been faulted or offline for long enough.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use itertools::Itertools;

use super::Replacer;
use crate::daemon::pool_file::Replacement;
use crate::disk::Slot;
use crate::store::Health;

/// Disks that failed within this time of each other wait for each other, to be repaired together.
const TOGETHER: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_secs(10);

pub struct Deputy {
    delay: Duration,
    ailing_since: BTreeMap<Slot, Instant>,
    looked: Option<Instant>,
}

impl Deputy {
    pub fn new(delay: Duration) -> Self {
        Self { delay, ailing_since: BTreeMap::new(), looked: None }
    }

    /// Keeps the spares' states fresh, and lets them take over if they `may`.
    pub fn step(&mut self, replacer: &Replacer, may: bool) -> Result<()> {
        let (meta, inventory) = (&replacer.fs.meta, &replacer.inventory);
        let mut due = if may { self.due(replacer) } else { Vec::new() };
        let pending = inventory.file().replacements;
        due.retain(|&slot| pending.iter().all(|replacement| replacement.slot != slot));
        if due.is_empty() && self.looked.is_some_and(|at| at.elapsed() < LOOK_INTERVAL) {
            return Ok(());
        }
        self.looked = Some(Instant::now());
        let spares = inventory.look_at_spares(meta)?;
        let readers = meta.store.members.readers();
        due.retain(|&slot| readers.get(slot).is_some() || meta.check_dispensable(slot).is_ok());
        if due.is_empty() || spares.is_empty() || !meta.may_recreate() {
            return Ok(());
        }
        // A disk that can still be read needs one less than a disk that cannot.
        due.sort_by_key(|&slot| readers.get(slot).is_some());
        let turn = replacer.enrolling.lock();
        inventory.update(|file| {
            for (slot, by) in due.into_iter().zip(spares) {
                let is_free = file.replacements.iter().all(|other| other.slot != slot);
                if let Some(at) = file.spares.iter().position(|spare| is_free && *spare == by) {
                    log::warn!(
                        "the spare {:?} takes over from disk {slot}",
                        by.name(&inventory.pool)
                    );
                    file.replacements.push(Replacement { slot, by: file.spares.remove(at) });
                }
            }
            Ok(())
        })?;
        drop(turn);
        replacer.enrol_for_absent(false)
    }

    fn due(&mut self, replacer: &Replacer) -> Vec<Slot> {
        let (meta, bays) = (&replacer.fs.meta, replacer.fs.meta.store.members.bays());
        // While the pool is unavailable the time does not count: its disks are on their way back.
        let is_available = meta.store.available().is_ok();
        for (slot, bay) in Slot::first(bays.len()).zip(bays) {
            match bay.health {
                Health::Offline(_) | Health::Faulted(_) | Health::Unwritable(..)
                    if is_available =>
                {
                    self.ailing_since.entry(slot).or_insert_with(Instant::now);
                }
                _ => _ = self.ailing_since.remove(&slot),
            }
        }
        let ages = self.ailing_since.iter().map(|(&slot, since)| (slot, since.elapsed()));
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
