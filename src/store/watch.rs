//! Probes the disks, moves them between states, and recreates lost ones.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::drive::{DEADLINE, Drive};
use super::{Attachment, Health, Members, Result, StoreError};
use crate::disk::{self, DiskError, DiskId, Found, Framed, Generation, Identity};
use crate::disk::{Label, Object, Slot};

#[derive(Clone, Copy, PartialEq)]
enum Depth {
    Look,
    Write,
}

impl Members {
    /// Probes every disk without writing to those that work, and waits at most `patience`.
    pub fn survey(self: &Arc<Self>, patience: Duration) {
        self.examine_all(Depth::Look, patience);
    }

    /// Like [`Self::survey`], and tests that each member takes a write.
    pub fn survey_writing(self: &Arc<Self>, patience: Duration) {
        self.examine_all(Depth::Write, patience);
    }

    fn examine_all(self: &Arc<Self>, depth: Depth, patience: Duration) {
        let mut jobs = Vec::new();
        for drive in self.bays().into_iter().map(|bay| bay.drive) {
            if drive.is_stuck() {
                self.set_health(&drive, Health::Faulted(DiskError::Timeout.to_string()));
                continue;
            }
            let (members, target) = (self.clone(), drive.clone());
            jobs.push(drive.start(move |_| {
                members.examine(&target, depth, patience);
                Ok(())
            }));
        }
        // A disk that is slow to answer updates its own state when it does.
        jobs.into_iter().for_each(|job| drop(job.wait_at_most(patience)));
    }

    /// Finds out whether a failed call was the whole disk's fault, before its caller hears of it.
    pub(super) fn follow_up(&self, drive: &Arc<Drive>, error: &DiskError) {
        match error {
            DiskError::Gone | DiskError::Missing | DiskError::Full => {
                self.examine(drive, Depth::Look, DEADLINE);
            }
            DiskError::Io(_) => self.examine(drive, Depth::Write, DEADLINE),
            DiskError::InUse
            | DiskError::Timeout
            | DiskError::Corrupt(_)
            | DiskError::Repair(_) => {}
        }
    }

    fn examine(&self, drive: &Arc<Drive>, depth: Depth, patience: Duration) {
        let Some(_examining) = drive.examining.try_lock_for(patience) else { return };
        // A disk that is being deleted can fail one look, and is plainly lost at the next.
        let health = match self.diagnose(drive, depth).or_else(|_| self.diagnose(drive, depth)) {
            Ok(None) => return,
            Ok(Some(health)) => health,
            Err(error @ DiskError::InUse) => Health::Offline(error.to_string()),
            Err(error) => Health::Faulted(error.to_string()),
        };
        self.set_health(drive, health);
        drive.disk.release();
    }

    /// Brings or keeps the disk online if it can be, or else returns its state.
    fn diagnose(&self, drive: &Arc<Drive>, depth: Depth) -> disk::Result<Option<Health>> {
        let (label, claimed) = match drive.disk.probe()? {
            Found::Labelled { label, claimed } => (label, claimed),
            Found::Blank { activity } => return Ok(Some(Health::Lost { activity })),
            Found::Unusable(why) => return Ok(Some(Health::Offline(why))),
            Found::TooNew(why) => {
                self.table.write().too_new = Some((drive.name.clone(), why.clone()));
                return Ok(Some(Health::Offline(why)));
            }
        };
        if label.geometry != self.geometry {
            let why = format!("its label says {}, and the pool file does not", label.geometry);
            return Ok(Some(Health::Offline(why)));
        }
        if let Err(why) = self.table.read().check(drive, &label) {
            return Ok(Some(Health::Offline(why)));
        }
        let roster = self.roster();
        let member = roster.get(label.slot).filter(|member| Arc::ptr_eq(&member.drive, drive));
        let unchanged = claimed && member.is_some_and(|member| member.identity == label.identity);
        let before = self.health_of(drive);
        if !unchanged {
            if matches!(before, Health::Online(_)) {
                self.set_health(drive, Health::Offline("another directory took its place".into()));
            }
            drive.disk.claim()?;
        }
        if depth == Depth::Write || matches!(before, Health::Faulted(_)) {
            match drive.disk.test_write() {
                Ok(()) | Err(DiskError::Full) => {}
                Err(error) => return Err(error),
            }
        }
        self.refresh_space(drive)?;
        if unchanged {
            return Ok(None);
        }
        if drive.is_stuck() {
            return Err(DiskError::Timeout);
        }
        Ok(self.admit(drive, &label).err().map(Health::Offline))
    }

    /// Makes a new disk in a lost slot. `seed` stores the stamp and the journal before the label
    /// goes on, or else blank disks could vouch for a pool that has forgotten its last commits.
    pub fn recreate<E: From<StoreError>>(
        &self,
        slot: Slot,
        seed: impl FnOnce(&Drive) -> Result<(), E>,
    ) -> Result<Attachment, E> {
        let failed = |error| StoreError::Disk(slot, error);
        let drive = self.table.read().bays[slot.index()].drive.clone();
        let examining = drive.examining.try_lock_for(DEADLINE);
        let _examining = examining.ok_or(failed(DiskError::Timeout))?;
        let (bay, features) = {
            let table = self.table.read();
            (table.bays[slot.index()].clone(), table.features)
        };
        if !Arc::ptr_eq(&bay.drive, &drive) || !matches!(bay.health, Health::Lost { .. }) {
            return Err(failed(DiskError::InUse).into());
        }
        let generation = bay.identity.map_or(0, |old| old.generation.0).saturating_add(1);
        let identity =
            Identity { disk: DiskId(Uuid::new_v4()), generation: Generation(generation) };
        let label = Label { features, pool: self.pool, slot, identity, geometry: self.geometry };

        drive.start(|disk| disk.prepare()).wait().map_err(failed)?;
        seed(&drive)?;
        let labelled = drive.start(move |disk| {
            disk.put(Object::Label, &[&label.to_frame()])?;
            disk.test_write()?;
            disk.space()
        });
        self.set_space(&drive, labelled.wait().map_err(failed)?);
        Ok(self.admit(&drive, &label).map_err(|_| failed(DiskError::InUse))?)
    }

    /// Unlocks the disks now, whichever threads still refer to them.
    pub fn release_all(&self) {
        self.bays().iter().for_each(|bay| bay.drive.disk.release());
    }

    fn refresh_space(&self, drive: &Arc<Drive>) -> disk::Result<()> {
        drive.disk.space().map(|space| self.set_space(drive, space))
    }
}
