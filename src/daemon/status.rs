//! A pool's state, as `status --json` prints it. Fields may be added, but never changed.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::advice::Advice;
use super::warnings::{self, Code, Warning};
use crate::code::Geometry;
use crate::disk::{DiskError, Slot, StripeId, stored_geometry};
use crate::fs::{Fs, Result};
use crate::maintenance::{Findings, Progress, Rebuild, Verification};
use crate::meta::{RepairTotals, Space};
use crate::store::{Baselines, Health, Placement, Relay, Store, Traffic};

const VERSION: u32 = 1;
const MAX_DAMAGED_FILES: usize = 1000;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum PoolState {
    Healthy,
    Degraded,
    Repairing,
    Damaged,
    Unavailable,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum DiskState {
    Online,
    Offline,
    Lost,
    Rebuilding,
    Faulted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: u32,
    pub state: PoolState,
    /// The pool's directory.
    pub pool: String,
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// Why the pool cannot be written, or read, if it cannot.
    pub problem: Option<String>,
    /// Whether it takes new data now, or would if it were mounted.
    #[serde(default)]
    pub writable: bool,
    /// They change neither the state nor the exit code.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    /// How many more disks may be lost.
    pub tolerance: usize,
    pub stripes_to_repair: u64,
    pub damaged_stripes: u64,
    pub damaged_files: Vec<String>,
    /// Facts on which the last scrub found the metadata to disagree with itself, and could not mend.
    #[serde(default)]
    pub inconsistencies: u64,
    pub disks: Vec<DiskStatus>,
    pub repair: Repair,
    pub abandoned_repair_bytes: u64,
    pub reed_solomon: Baselines,
    pub scrub: Scrub,
    pub capacity: Option<Capacity>,
    pub upkeep: Upkeep,
    pub spares: Vec<Candidate>,
    pub replacements: Vec<Incoming>,
    /// One for each kind of work that is under way.
    pub progress: Vec<Progress>,
    pub rebuild: Option<Rebuild>,
    /// Servers that could not reach each other when they last tried.
    #[serde(default)]
    pub relays: Vec<Relay>,
    pub next: Option<Advice>,
}

/// What becomes of a lost disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Upkeep {
    Automatic,
    OnRequest,
    /// The pool is mounted read-only.
    None,
}

/// In users' bytes, as `df` gives them.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
}

/// A directory that is to become a disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Candidate {
    pub path: String,
    /// Why it could not, when it was last tried.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Incoming {
    pub slot: Slot,
    #[serde(flatten)]
    pub by: Candidate,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    /// One that has begun and not ended.
    pub current: Option<Findings>,
    pub last: Option<Findings>,
    /// In seconds since 1970.
    pub last_ended: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub slot: Slot,
    pub path: String,
    pub state: DiskState,
    pub reason: Option<String>,
    /// Where a disk that is not in use has been found instead.
    #[serde(default)]
    pub found_at: Option<String>,
    pub checksum_errors: u64,
    pub read_errors: u64,
    /// Of the filesystem that it is on, if it is at hand.
    pub total_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Repair {
    pub cooperative: Traffic,
    pub single: Traffic,
    pub decode: Traffic,
}

impl Repair {
    pub fn by_method(self) -> [(&'static str, Traffic); 3] {
        [("cooperative", self.cooperative), ("single", self.single), ("decode", self.decode)]
    }
}

impl DiskState {
    /// With the reason.
    pub fn of(health: &Health) -> (Self, Option<String>) {
        match health {
            Health::Online(_) => (Self::Online, None),
            Health::Unwritable(_, why) => {
                (Self::Faulted, Some(format!("it can only be read: {why}")))
            }
            Health::InUse(by) => (Self::Offline, Some(format!("{by} is using it"))),
            Health::Fenced(by) => (Self::Offline, Some(DiskError::Fenced(*by).to_string())),
            Health::Lost { .. } => (Self::Lost, None),
            Health::Offline(why) => (Self::Offline, Some(why.clone())),
            Health::Faulted(why) => (Self::Faulted, Some(why.clone())),
        }
    }
}

impl Status {
    /// Fills in what follows from the rest.
    pub fn concluded(mut self) -> Self {
        if self.warns_of(Code::Fenced) && self.problem.is_some() {
            self.problem = Some("this mount is fenced, and can store nothing more".into());
        }
        let is_open = self.state != PoolState::Unavailable && self.upkeep != Upkeep::None;
        Self { writable: is_open && self.problem.is_none(), next: Advice::of(&self), ..self }
    }

    pub(super) fn warns_of(&self, code: Code) -> bool {
        self.warnings.iter().any(|warning| warning.code == code)
    }

    /// The state in plain words.
    pub fn verdict(&self) -> String {
        match (self.state, self.tolerance) {
            (PoolState::Damaged, _) if self.damaged_stripes == 0 => {
                "damaged: the metadata disagrees with itself".into()
            }
            (PoolState::Damaged, _) => "damaged: some data cannot be read".into(),
            (PoolState::Unavailable, _) if self.warns_of(Code::Fenced) => {
                "unavailable: another mount has the disks".into()
            }
            (PoolState::Unavailable, _) => "unavailable: bring back the missing disks".into(),
            (state, 0) => format!("{state}: no more disks may fail"),
            (state, 1) => format!("{state}: 1 more disk may fail"),
            (state, count) => format!("{state}: {count} more disks may fail"),
        }
    }

    /// All that can be said when the metadata cannot be read.
    pub fn unavailable(store: &Store, problem: Option<String>) -> Self {
        let slots = Slot::first(store.geometry.n()).zip(store.members.bays());
        let disks = slots.map(|(slot, bay)| {
            let (state, reason) = match DiskState::of(&bay.health) {
                (DiskState::Online, _) if bay.condition.old_copy => {
                    (DiskState::Rebuilding, Some("it is an old copy".into()))
                }
                (DiskState::Online, _) if bay.condition.flawed => {
                    (DiskState::Rebuilding, Some("its label or stamp is damaged".into()))
                }
                plain => plain,
            };
            let space = bay.space.filter(|_| bay.health.attachment().is_some());
            DiskStatus {
                slot,
                path: bay.drive.name.clone(),
                state,
                reason,
                found_at: None,
                checksum_errors: 0,
                read_errors: 0,
                total_bytes: space.map(|space| space.total),
                free_bytes: space.map(|space| space.free),
            }
        });
        Self {
            version: VERSION,
            state: PoolState::Unavailable,
            pool: String::new(),
            pid: None,
            mount_point: None,
            problem,
            writable: false,
            warnings: warnings::of_fence(store).into_iter().collect(),
            geometry: store.geometry,
            tolerance: 0,
            stripes_to_repair: 0,
            damaged_stripes: 0,
            damaged_files: Vec::new(),
            inconsistencies: 0,
            disks: disks.collect(),
            repair: Repair::default(),
            abandoned_repair_bytes: 0,
            reed_solomon: Baselines::default(),
            scrub: Scrub::default(),
            capacity: None,
            upkeep: Upkeep::OnRequest,
            spares: Vec::new(),
            replacements: Vec::new(),
            progress: Vec::new(),
            rebuild: None,
            relays: store.relays.list(),
            next: None,
        }
    }

    /// Waits for no disk.
    pub fn of(fs: &Fs, repairing: bool) -> Result<Self> {
        let (meta, store) = (&fs.meta, &fs.meta.store);
        meta.note_suspects()?;
        let mut status = Self::unavailable(store, None);
        let available = store.available();
        let (census, totals) = meta.read(|view| -> Result<_> {
            for disk in &mut status.disks {
                let errors = view.member(disk.slot)?.map(|m| (m.checksum_errors, m.read_errors));
                (disk.checksum_errors, disk.read_errors) = errors.unwrap_or_default();
            }
            if let Some(Verification { since, last, current }) = Verification::load(view)? {
                let current = current.map(|run| run.findings);
                status.scrub = Scrub { current, last, last_ended: last.map(|_| since) };
            }
            Ok((view.census()?, view.repair_totals()?))
        })?;
        let RepairTotals { cooperative, single, decode, abandoned_bytes, reed_solomon } = totals;
        status.repair = Repair { cooperative, single, decode };
        (status.abandoned_repair_bytes, status.reed_solomon) = (abandoned_bytes, reed_solomon);
        let readers = match available {
            Ok(readers) => readers,
            Err(error) => return Ok(Self { problem: Some(error.to_string()), ..status }),
        };

        let space @ Space { used, free, available, .. } = fs.space()?;
        status.warnings.extend(warnings::of_room(fs, space));
        let total_bytes = used.saturating_add(free);
        status.capacity =
            Some(Capacity { total_bytes, used_bytes: used, available_bytes: available });
        status.problem = match store.check_write_quorum() {
            Err(error) => Some(error.to_string()),
            Ok(()) if !meta.index_has_room() => Some("the index's filesystem is full".into()),
            Ok(()) if meta.read(|view| meta.room(view) == 0) => Some("a disk is full".into()),
            Ok(()) => meta.commit_failure().map(|why| format!("the last commit failed: {why}")),
        };
        let roster = store.members.roster();
        let trusted = roster.without_old_copies();
        let spare_disks = trusted.count().saturating_sub(store.geometry.k());
        status.tolerance = spare_disks.min(meta.journal_copies().saturating_sub(1));
        let mut damaged = Vec::new();
        for (placement, census) in &census {
            status.tolerance = status.tolerance.min(placement.margin(&trusted).unwrap_or(0));
            if placement.margin(&readers).is_none() {
                status.damaged_stripes += census.stripes;
                damaged.push(placement);
            } else if placement.wants_repair(&roster) {
                status.stripes_to_repair += census.stripes;
            }
            for slot in placement.lacking(&roster) {
                let disk = status.disks.get_mut(slot.index());
                if let Some(disk) = disk.filter(|disk| disk.state == DiskState::Online) {
                    disk.state = DiskState::Rebuilding;
                }
            }
        }
        status.damaged_files = damaged_files(fs, &damaged)?;
        let all_online = status.disks.iter().all(|disk| disk.state == DiskState::Online);
        status.inconsistencies = meta.read(crate::fs::inconsistencies)?;
        status.state = if status.damaged_stripes > 0 || status.inconsistencies > 0 {
            PoolState::Damaged
        } else if all_online && status.tolerance == store.geometry.r() {
            PoolState::Healthy
        } else if repairing {
            PoolState::Repairing
        } else {
            PoolState::Degraded
        };
        Ok(status)
    }
}

fn damaged_files(fs: &Fs, placements: &[&Placement]) -> Result<Vec<String>> {
    let mut files = BTreeSet::new();
    for placement in placements {
        let stripes =
            fs.meta.read(|v| v.placed(placement, StripeId::default(), MAX_DAMAGED_FILES))?;
        for stripe in stripes {
            files.extend(fs.files_in(stripe, MAX_DAMAGED_FILES - files.len())?);
        }
    }
    let mut paths = Vec::new();
    for ino in files {
        paths.extend(fs.path_of(ino)?.as_deref().map(escape));
    }
    paths.sort_unstable();
    Ok(paths)
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// A name as text, with nothing lost: `\` is doubled, and a byte that is not UTF-8 is `\xNN`.
pub fn escape(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        text += &chunk.valid().replace('\\', "\\\\");
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn odd_names_stay_distinct_as_text() {
        assert_eq!(super::escape(b"/caf\xc3\xa9 \xff"), "/café \\xff");
        assert_eq!(super::escape(b"\\xff"), "\\\\xff");
    }
}
