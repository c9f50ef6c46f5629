//! Turns a run of statuses into events, one for each change. Fields may be added, but never changed.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Serialize;

use crate::daemon::advice::Advice;
use crate::daemon::status::{DiskState, DiskStatus, PoolState, Status, Upkeep};
use crate::daemon::warnings::{Code, Warning};
use crate::disk::Slot;
use crate::store::Departure;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Its state has changed, or the number of disks that may fail, or whether it takes writes.
    Pool,
    /// Its state has changed, or its place.
    Disk,
    /// A disk has had new ones.
    Errors,
    /// The status has a kind of warning that it did not have.
    Warning,
}

#[derive(Debug, Serialize)]
pub struct Event {
    version: u32,
    /// In seconds since 1970.
    time: u64,
    event: Kind,
    pub summary: String,
    pool: String,
    mount_point: Option<String>,
    state: PoolState,
    previous_state: PoolState,
    tolerance: usize,
    writable: bool,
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
pub struct Witness {
    pool: Option<(PoolState, usize, bool)>,
    warnings: Option<Vec<Code>>,
    disks: BTreeMap<Slot, DiskStatus>,
}

impl Witness {
    pub fn changes(&mut self, departures: Vec<Departure>, status: &Status) -> Vec<Event> {
        let now = (status.state, status.tolerance, status.writable);
        let well = (PoolState::Healthy, status.geometry.r(), status.upkeep != Upkeep::None);
        let before = self.pool.replace(now).unwrap_or(well);
        let event = |event, summary, disk| Event {
            version: VERSION,
            time: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            event,
            summary,
            pool: status.pool.clone(),
            mount_point: status.mount_point.clone(),
            state: status.state,
            previous_state: before.0,
            tolerance: status.tolerance,
            writable: status.writable,
            warnings: status.warnings.clone(),
            disk,
            next: status.next.clone(),
        };
        let departed = departures.into_iter().filter_map(|Departure { slot, name, health }| {
            let ((state, reason), disk) = (DiskState::of(&health), status.disks.get(slot.index())?);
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
                events.push(event(Kind::Errors, format!("{disk} has errors: {count}"), change()));
            }
            if (now.state, &now.path) != (last.state, &last.path) {
                let reason = now.reason.as_ref().map_or(String::new(), |why| format!(": {why}"));
                events.push(event(
                    Kind::Disk,
                    format!("{disk} is {}{reason}", now.state),
                    change(),
                ));
            }
        }
        if now != before {
            let problem = status.problem.as_ref().map_or(String::new(), |why| format!("; {why}"));
            events.push(event(
                Kind::Pool,
                format!("the pool is {}{problem}", status.verdict()),
                None,
            ));
        }
        // How the disks were laid out is no news at each mount.
        let codes = status.warnings.iter().map(|warning| warning.code).collect();
        let known = self.warnings.replace(codes).unwrap_or(vec![Code::SharedDevice]);
        let new = status.warnings.iter().filter(|warning| !known.contains(&warning.code));
        events.extend(new.map(|warning| event(Kind::Warning, warning.text.clone(), None)));
        events
    }
}
