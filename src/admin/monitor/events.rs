//! Turns a run of statuses into events, one for each change. Fields may be added, but never
//! changed.

use crate::admin::status::{
    Advice, DiskState, DiskStatus, MountRole, PoolState, RepairMode, Status, Warning, WarningCode,
};
use crate::devices::Departure;
use crate::format::Slot;
use crate::prelude::*;
use crate::sys::unix_time;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// Its state has changed, or the number of disks that may fail, or whether it takes writes.
    Pool,
    /// Its state has changed, or its place.
    Disk,
    /// A disk has had new errors.
    Errors,
    /// The status has a kind of warning that it did not have.
    Warning,
    /// The mount has become the writer or a follower, or has been fenced.
    Role,
}

#[derive(Debug, Serialize)]
pub struct Event {
    version: u32,
    /// In seconds since 1970.
    time: u64,
    event: EventKind,
    pub summary: String,
    pool: String,
    mount_point: Option<String>,
    state: PoolState,
    previous_state: PoolState,
    tolerance: usize,
    writable: bool,
    role: Option<MountRole>,
    warnings: Vec<Warning>,
    disk: Option<DiskChange>,
    next: Option<Advice>,
}

#[derive(Debug, Serialize)]
struct DiskChange {
    #[serde(flatten)]
    now: DiskStatus,
    previous_state: DiskState,
}

/// It starts from a pool that is all well, so whatever is wrong at the start is a change.
#[derive(Default)]
pub struct ChangeDetector {
    pool: Option<(PoolState, usize, bool)>,
    warnings: Option<Vec<WarningCode>>,
    disks: BTreeMap<Slot, DiskStatus>,
    role: Option<MountRole>,
}

impl ChangeDetector {
    pub fn changes(&mut self, departures: Vec<Departure>, status: &Status) -> Vec<Event> {
        let now = (status.state, status.tolerance, status.writable);
        let well = (PoolState::Healthy, status.geometry.r(), status.upkeep != RepairMode::None);
        let before = self.pool.replace(now).unwrap_or(well);
        let event = |event, summary, disk| Event {
            version: VERSION,
            time: unix_time(),
            event,
            summary,
            pool: status.pool.clone(),
            mount_point: status.mount_point.clone(),
            state: status.state,
            previous_state: before.0,
            tolerance: status.tolerance,
            writable: status.writable,
            role: status.role,
            warnings: status.warnings.clone(),
            disk,
            next: status.next.clone(),
        };
        let departed = departures.into_iter().filter_map(|Departure { slot, name, health }| {
            let ((state, reason), disk) = (DiskState::of(&health), status.disk(slot)?);
            Some(DiskStatus { path: name, state, reason, ..disk.clone() })
        });
        let mut events = Vec::new();
        for now in departed.chain(status.disks.iter().cloned()) {
            let last = self.disks.insert(now.slot, now.clone());
            let last = last.unwrap_or(DiskStatus { state: DiskState::Online, ..now.clone() });
            let change = || Some(DiskChange { now: now.clone(), previous_state: last.state });
            let disk = format!("disk {} at {}", now.slot, now.path);
            if now.checksum_errors > last.checksum_errors || now.read_errors > last.read_errors {
                let count = now.checksum_errors.saturating_add(now.read_errors);
                let summary = format!("{disk} has errors: {count}");
                events.push(event(EventKind::Errors, summary, change()));
            }
            if (now.state, &now.path) != (last.state, &last.path) {
                let reason = now.reason.as_ref().map_or(String::new(), |why| format!(": {why}"));
                let summary = format!("{disk} is {}{reason}", now.state);
                events.push(event(EventKind::Disk, summary, change()));
            }
        }
        if let (Some(before), Some(role)) = (mem::replace(&mut self.role, status.role), status.role)
            && before != role
        {
            events.push(event(
                EventKind::Role,
                format!("the role of this mount is now {role}"),
                None,
            ));
        }
        if now != before {
            let problem = status.problem.as_ref().map_or(String::new(), |why| format!("; {why}"));
            let summary = format!("the pool is {}{problem}", status.verdict());
            events.push(event(EventKind::Pool, summary, None));
        }
        // How the disks were laid out is no news at each mount.
        let codes = status.warnings.iter().map(|warning| warning.code).collect();
        let known = self.warnings.replace(codes).unwrap_or(vec![WarningCode::SharedDevice]);
        let new = status.warnings.iter().filter(|warning| !known.contains(&warning.code));
        events.extend(new.map(|warning| event(EventKind::Warning, warning.text.clone(), None)));
        events
    }
}
