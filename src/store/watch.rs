//! Probes the disks, and moves them between states.

use std::sync::Arc;
use std::time::Duration;

use super::drive::Drive;
use super::table::{Bay, Condition, Recency};
use super::{Health, Member, Members};
use crate::disk::{self, Disk, DiskError, Found, Label, Stamp};

#[derive(Clone, Copy, PartialEq)]
enum Depth {
    Look,
    Write,
}

/// Neither one passing error nor being full makes a disk a failing one.
pub(super) fn check_writes(disk: &dyn Disk) -> disk::Result<()> {
    match disk.test_write().or_else(|_| disk.test_write()) {
        Err(DiskError::Full) => Ok(()),
        result => result,
    }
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
        let depth = match error {
            DiskError::Gone
            | DiskError::Missing
            | DiskError::Full
            | DiskError::Unreachable(_)
            | DiskError::Fenced(_) => Depth::Look,
            DiskError::Io(_) => Depth::Write,
            DiskError::InUse(_)
            | DiskError::Timeout
            | DiskError::Corrupt(_)
            | DiskError::Refused(_)
            | DiskError::Undelivered(_)
            | DiskError::Repair(_) => return,
        };
        self.examine(drive, depth, self.settings.deadline);
    }

    fn examine(&self, drive: &Arc<Drive>, depth: Depth, patience: Duration) {
        let Some(_examining) = drive.examining.try_lock_for(patience) else { return };
        // A disk that is being deleted can fail one look, and is plainly lost at the next.
        match self.diagnose(drive, depth).or_else(|_| self.diagnose(drive, depth)) {
            Ok(None) => {}
            Ok(Some(health)) => self.set_health(drive, health),
            Err(DiskError::InUse(holder)) => self.set_health(drive, Health::InUse(holder)),
            Err(DiskError::Fenced(by)) => self.set_health(drive, Health::Fenced(by)),
            Err(error @ DiskError::Unreachable(_)) => {
                self.set_health(drive, Health::Offline(error.to_string()));
            }
            Err(error) => self.set_health(drive, Health::Faulted(error.to_string())),
        }
        // The claim would keep a failing disk from being unmounted and checked.
        if !matches!(self.health_of(drive), Health::Online(_)) && !drive.is_stuck() {
            drive.disk.release();
        }
    }

    /// Attaches the disk, or keeps it attached, if it can be. Otherwise returns its state.
    fn diagnose(&self, drive: &Arc<Drive>, depth: Depth) -> disk::Result<Option<Health>> {
        // Taken first, or the disk could be judged by stamps that it took after the probe.
        let marks = self.marks();
        let (label, stamp, flawed, claimed) = match drive.disk.probe()? {
            Found::Labelled { label, stamp, flawed, claimed } => (label, stamp, flawed, claimed),
            Found::Blank { activity } => {
                let unfit = self.vet_blank(drive)?.err();
                return Ok(Some(unfit.map_or(Health::Lost { activity }, Health::Offline)));
            }
            Found::Unusable(why) => {
                self.update_bay(drive, |bay| bay.filesystem = None);
                return Ok(Some(Health::Offline(why)));
            }
            Found::TooNew(why) => {
                self.table.write().too_new = Some((drive.name.clone(), why.clone()));
                return Ok(Some(Health::Offline(why)));
            }
        };
        self.update_bay(drive, |bay| bay.recency = Recency::of(stamp.as_deref()));
        let readers = self.readers();
        let member = readers.get(label.slot).filter(|member| Arc::ptr_eq(&member.drive, drive));
        let was_old = member.is_some_and(|member| member.old_copy);
        let old_copy = stamp.as_ref().map_or(was_old, |stamp| stamp.is_old_copy(&marks));
        let condition = Condition { old_copy, flawed };
        if let Err(health) = self.vet(drive, &label, stamp.as_deref(), condition) {
            return Ok(Some(health));
        }
        let same = member.is_some_and(|m| m.identity == label.identity) && (was_old || !old_copy);

        let before = self.health_of(drive);
        let was_online = matches!(before, Health::Online(_));
        let stays_claimed = was_online && same && claimed;
        if !stays_claimed {
            if was_online {
                self.set_health(drive, Health::Offline("the claim on it has lapsed".into()));
            }
            drive.disk.claim(self.standing())?;
            let filesystem = drive.disk.filesystem().ok().flatten();
            self.update_bay(drive, |bay| bay.filesystem = filesystem);
        }
        // The first look at a pool writes nothing, since the pool may yet be refused.
        let arrives =
            !stays_claimed && self.history.read().is_some() && label.features.read_only == 0;
        let refusal = if depth == Depth::Write || arrives { self.refusal(drive)? } else { None };
        self.set_space(drive, drive.disk.space()?);
        if drive.is_stuck() {
            return Err(DiskError::Timeout);
        }
        let mut table = self.table.write();
        let bay = table.bay_of(drive).ok_or(DiskError::Gone)?;
        let unchanged = match table.bays[bay].health {
            Health::Online(_) => stays_claimed && refusal.is_none(),
            Health::Unwritable(..) => same && refusal.is_some(),
            _ => false,
        };
        if unchanged {
            table.set_condition(bay, condition);
            return Ok(None);
        }
        Ok(table.admit(drive, &label, condition, refusal).err().map(Health::Offline))
    }

    /// Says why a disk of this pool must be left alone, if it must.
    fn vet(
        &self,
        drive: &Arc<Drive>,
        label: &Label,
        stamp: Option<&Stamp>,
        condition: Condition,
    ) -> Result<(), Health> {
        if label.geometry != self.geometry {
            let why = format!("its label says {}, and the pool file does not", label.geometry);
            return Err(Health::Offline(why));
        }
        if let Some(stamp) = stamp.filter(|stamp| self.has_diverged(stamp)) {
            let epoch = stamp.marks.term.epoch;
            if drive.disk.is_remote() && epoch > self.marks().term.epoch {
                return Err(Health::Fenced(epoch));
            }
            let why = "it has a history that the other disks do not; is it from a copy?";
            return Err(Health::Offline(why.into()));
        }
        self.table.read().check(drive, label, condition).map_err(Health::Offline)
    }

    /// Looks at the filesystem of a blank directory, and says why no disk may be made there unasked,
    /// if none may.
    pub(super) fn vet_blank(&self, drive: &Arc<Drive>) -> disk::Result<Result<(), String>> {
        let found = drive.disk.filesystem()?;
        self.update_bay(drive, |bay| {
            bay.space = found.as_ref().map(|filesystem| filesystem.space);
            bay.filesystem = found.clone();
        });
        let mut table = self.table.write();
        table.recount_space();
        Ok(found.map_or(Ok(()), |found| table.check_blank(drive, &found)))
    }

    fn update_bay(&self, drive: &Arc<Drive>, change: impl FnOnce(&mut Bay)) {
        let mut table = self.table.write();
        if let Some(slot) = table.bay_of(drive) {
            change(&mut table.bays[slot]);
        }
    }

    /// Why the disk does not take a test write, if it does not.
    fn refusal(&self, drive: &Drive) -> disk::Result<Option<String>> {
        if !self.settings.may_write || self.refuse_if_read_only().is_err() {
            return Ok(None);
        }
        match check_writes(&*drive.disk) {
            Ok(()) => Ok(None),
            Err(DiskError::Io(error)) => Ok(Some(error.to_string())),
            Err(error) => Err(error),
        }
    }

    pub(super) fn note_stamped(&self, member: &Member, old_copy: bool) {
        let mut table = self.table.write();
        let Some(bay) = table.bay_of(&member.drive) else { return };
        // One that turns out to be an old copy is left to the next probe, which attaches it anew.
        let news = old_copy && !table.bays[bay].condition.old_copy;
        if !news && table.bays[bay].health == Health::Online(member.attachment) {
            table.set_condition(bay, Condition { old_copy, flawed: false });
        }
    }

    /// Unlocks the disks now, whichever threads still refer to them.
    pub fn release_all(&self) {
        self.bays().iter().for_each(|bay| bay.drive.release());
    }
}
