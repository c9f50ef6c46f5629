//! Probes the disks, and moves them between states.

use super::device::{Device, Recency};
use super::history::History;
use super::slots::{Health, SlotTable, SuperblockState, TOO_SLOW};
use super::{DiskAccess, DiskSettings};
use crate::backend::{self, Backend, DiskError, ProbeResult};
use crate::code::Geometry;
use crate::format::{Label, Stamp};
use crate::prelude::*;

/// Each return of a disk that stays slow holds writes up once more.
const EXCLUDED_FOR: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq)]
pub enum ProbeDepth {
    Read,
    /// Also tests that the disk takes a write.
    Write,
}

/// Neither one passing error nor being full makes a disk a failing one.
pub fn check_writes(disk: &dyn Backend) -> backend::Result<()> {
    match disk.test_write().or_else(|_| disk.test_write()) {
        Err(DiskError::Full) => Ok(()),
        result => result,
    }
}

/// Cheap to clone, so that a probe can run on its disk's own thread.
#[derive(Clone)]
pub struct HealthChecker {
    timeout: Duration,
    access: Arc<Mutex<DiskAccess>>,
    /// The one that the pool was made with.
    geometry: Geometry,
    table: Arc<RwLock<SlotTable>>,
}

impl HealthChecker {
    pub fn new(settings: DiskSettings, geometry: Geometry, table: Arc<RwLock<SlotTable>>) -> Self {
        Self {
            timeout: settings.timeout,
            access: Arc::new(settings.access.into()),
            geometry,
            table,
        }
    }

    pub fn access(&self) -> DiskAccess {
        *self.access.lock()
    }

    pub fn set_access(&self, access: DiskAccess) {
        *self.access.lock() = access;
    }

    pub fn health_of(&self, device: &Arc<Device>) -> Health {
        self.table.read().health_of(device)
    }

    fn set_health(&self, device: &Arc<Device>, health: Health) {
        self.table.write().set_health_of(device, health);
    }

    /// Probes the disks at once, and waits at most `timeout` for them.
    pub fn probe_all(
        &self,
        depth: ProbeDepth,
        timeout: Duration,
        is_wanted: impl Fn(&Device) -> bool,
    ) {
        let mut jobs = Vec::new();
        let devices: Vec<_> = self.table.read().in_pool().map(|info| info.device.clone()).collect();
        for device in devices.into_iter().filter(|device| is_wanted(device)) {
            if device.queue().is_stuck() {
                self.set_health(&device, Health::Faulted(DiskError::Timeout.to_string()));
                continue;
            }
            let (checker, target) = (self.clone(), device.clone());
            jobs.push(device.submit(move |_| {
                checker.probe(&target, depth, timeout);
                Ok(())
            }));
        }
        // A disk that is slow to answer updates its own state when it does.
        jobs.into_iter().for_each(|job| drop(job.wait_at_most(timeout)));
    }

    /// Finds out whether a failed call was the whole disk's fault, before its caller hears of it.
    pub fn probe_after(&self, device: &Arc<Device>, error: &DiskError) {
        let depth = match error {
            DiskError::Gone
            | DiskError::Missing
            | DiskError::Full
            | DiskError::Unreachable(_)
            | DiskError::Fenced(_) => ProbeDepth::Read,
            DiskError::Io(_) => ProbeDepth::Write,
            DiskError::InUse(_)
            | DiskError::Timeout
            | DiskError::Corrupt(_)
            | DiskError::Refused(_)
            | DiskError::Undelivered(_)
            | DiskError::OldServer
            | DiskError::Repair(_) => return,
        };
        self.probe(device, depth, self.timeout);
    }

    fn probe(&self, device: &Arc<Device>, depth: ProbeDepth, timeout: Duration) {
        let Some(_probing) = device.lock_for_probe(timeout) else { return };
        // A disk that is being deleted can fail one look, and is plainly lost at the next.
        match self.diagnose(device, depth).or_else(|_| self.diagnose(device, depth)) {
            Ok(None) => {}
            Ok(Some(health)) => self.set_health(device, health),
            Err(DiskError::InUse(holder)) => self.set_health(device, Health::InUse(holder)),
            Err(DiskError::Fenced(by)) => self.set_health(device, Health::Fenced(by)),
            Err(error @ DiskError::Unreachable(_)) => {
                self.set_health(device, Health::Offline(error.to_string()));
            }
            Err(error) => self.set_health(device, Health::Faulted(error.to_string())),
        }
        // The claim would keep a failing disk from being unmounted and checked.
        if !matches!(self.health_of(device), Health::Online(_)) && !device.queue().is_stuck() {
            device.backend().release();
        }
    }

    /// Attaches the disk, or keeps it attached, if it can be. Otherwise returns its state.
    fn diagnose(&self, device: &Arc<Device>, depth: ProbeDepth) -> backend::Result<Option<Health>> {
        // Taken first, or the disk could be judged by stamps that it took after the probe.
        let watermarks = self.table.read().watermarks();
        let found = device.backend().probe()?;
        let version = self.table.read().features.version();
        let found = match (device.check_serves(version), found) {
            (Err(error), ProbeResult::Labelled { .. } | ProbeResult::Blank { .. }) => {
                ProbeResult::Unusable(error.to_string())
            }
            (_, found) => found,
        };
        let (label, stamp, is_damaged, claimed) = match found {
            ProbeResult::Labelled { label, stamp, is_damaged, claimed } => {
                (label, stamp, is_damaged, claimed)
            }
            ProbeResult::Blank { activity } => {
                let unfit = self.check_blank(device)?.err();
                return Ok(Some(unfit.map_or(Health::Lost { activity }, Health::Offline)));
            }
            ProbeResult::Unusable(why) => {
                self.table.write().update(device, |info| info.filesystem = None);
                return Ok(Some(Health::Offline(why)));
            }
            ProbeResult::TooNew(why) => {
                self.table.write().too_new = Some((device.name().to_owned(), why.clone()));
                return Ok(Some(Health::Offline(why)));
            }
        };
        self.table.write().update(device, |info| info.recency = Recency::of(stamp.as_deref()));
        let readable = self.table.read().readable.clone();
        let member = readable.get(label.slot).filter(|member| Arc::ptr_eq(&member.device, device));
        let was_old = member.is_some_and(|member| member.old_copy);
        let old_copy = stamp.as_ref().map_or(was_old, |stamp| stamp.is_old_copy(&watermarks));
        let condition = SuperblockState { old_copy, is_damaged };
        if let Err(health) = self.check_membership(device, &label, stamp.as_deref(), condition) {
            return Ok(Some(health));
        }
        let same = member.is_some_and(|m| m.identity == label.identity) && (was_old || !old_copy);

        let before = self.health_of(device);
        let was_online = matches!(before, Health::Online(_));
        let takes_claims = self.access() != DiskAccess::Observe;
        let stays_claimed = was_online && same && (claimed || !takes_claims);

        if !stays_claimed {
            if was_online {
                self.set_health(device, Health::Offline("the claim on it has lapsed".into()));
            }
            let known_term = self.table.read().history.as_ref().map(History::known_term);
            takes_claims.then(|| device.backend().claim(known_term)).transpose()?;
            let filesystem = device.backend().filesystem().ok().flatten();
            self.table.write().update(device, |info| info.filesystem = filesystem);
        }
        // The first look at a pool writes nothing, since the pool may yet be refused.
        let arrives =
            !stays_claimed && self.table.read().history.is_some() && label.features.read_only == 0;
        let write_failure =
            if depth == ProbeDepth::Write || arrives { self.write_failure(device)? } else { None };
        let space = device.backend().space()?;
        self.table.write().set_space(device, space);
        if device.queue().is_stuck() {
            return Err(DiskError::Timeout);
        }
        let mut table = self.table.write();
        let slot = table.slot_of(device).ok_or(DiskError::Gone)?;
        let unchanged = match table.slots[slot].health {
            Health::Online(_) => stays_claimed && write_failure.is_none(),
            Health::Unwritable(..) => same && write_failure.is_some(),
            _ => false,
        };
        if unchanged {
            table.set_condition(slot, condition);
            return Ok(None);
        }
        Ok(table.admit(device, &label, condition, write_failure).err().map(Health::Offline))
    }

    /// Says why a disk of this pool must be left alone, if it must.
    fn check_membership(
        &self,
        device: &Arc<Device>,
        label: &Label,
        stamp: Option<&Stamp>,
        condition: SuperblockState,
    ) -> Result<(), Health> {
        if label.geometry != self.geometry {
            let why = format!("its label says {}, and the pool file does not", label.geometry);
            return Err(Health::Offline(why));
        }
        // The writer is ahead of an observer, who trusts only what has the right checksum anyway.
        let stamp = stamp.filter(|_| self.access() != DiskAccess::Observe);
        let table = self.table.read();
        let has_diverged =
            |stamp: &&Stamp| table.history.as_ref().is_some_and(|ours| ours.contradicts(stamp));
        if let Some(stamp) = stamp.filter(has_diverged) {
            let epoch = stamp.watermarks.term.epoch;
            if device.is_remote() && epoch > table.watermarks().term.epoch {
                return Err(Health::Fenced(epoch));
            }
            let why = "it has a history that the other disks do not; is it from a copy?";
            return Err(Health::Offline(why.into()));
        }
        table.check(device, label, condition).map_err(Health::Offline)
    }

    /// Looks at the filesystem of a blank directory, and says why no disk may be made there
    /// unasked, if none may.
    pub fn check_blank(&self, device: &Arc<Device>) -> backend::Result<Result<(), String>> {
        let found = device.backend().filesystem()?;
        self.table.write().update(device, |info| {
            info.space = found.as_ref().map(|filesystem| filesystem.space);
            info.filesystem = found.clone();
        });
        let table = self.table.read();
        Ok(found.map_or(Ok(()), |found| table.check_blank(device, &found)))
    }

    fn is_excluded(&self, device: &Arc<Device>) -> bool {
        let table = self.table.read();
        let since = table
            .slot_of(device)
            .map(|slot| &table.slots[slot])
            .filter(|info| info.is_excluded())
            .and_then(|info| info.excluded_at);
        since.is_some_and(|at| at.elapsed() < EXCLUDED_FOR) && table.check_write_quorum().is_ok()
    }

    /// Why the disk does not take a test write, if it does not.
    fn write_failure(&self, device: &Arc<Device>) -> backend::Result<Option<String>> {
        if self.access() != DiskAccess::Write || self.table.read().features.read_only != 0 {
            return Ok(None);
        }
        if self.is_excluded(device) {
            return Ok(Some(TOO_SLOW.into()));
        }
        match check_writes(device.backend()) {
            Ok(()) => {
                device.queue().note_spinning();
                Ok(None)
            }
            Err(DiskError::Io(error)) => Ok(Some(error.to_string())),
            Err(error) => Err(error),
        }
    }
}
