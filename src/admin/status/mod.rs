//! A pool's state, as `status --json` prints it. Fields may be added, but never changed.

mod advice;
mod collect;
mod tolerance;
pub mod warnings;

use strum::{Display, EnumIter};

pub use advice::Advice;
pub use collect::live_writer;
pub use warnings::{DiskDirectory, Warning, WarningCode};

use crate::code::Geometry;
use crate::devices::Health;
use crate::format::{
    Baselines, FormatVersion, Role, ScrubTotals, Slot, TaskControl, Traffic, Writer,
    stored_geometry,
};
use crate::prelude::*;
use crate::stripes::Relay;
use crate::tasks::{Progress, RepairSummary, TaskKind, UnfinishedResize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, EnumIter)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum PoolState {
    Healthy,
    Degraded,
    Repairing,
    Damaged,
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, EnumIter)]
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
    #[serde(default)]
    pub format_version: FormatVersion,
    pub state: PoolState,
    /// The pool's directory.
    pub pool: String,
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// `None` unless it is mounted here, to write or to follow.
    #[serde(default)]
    pub role: Option<MountRole>,
    /// The last process that opened it for writing, unless that has closed it or is known to have ended.
    #[serde(default)]
    pub writer: Option<Writer>,
    /// A follower shows all that was acknowledged this long ago.
    #[serde(default)]
    pub lag_seconds: Option<f64>,
    /// Why the pool cannot be written, or read, if it cannot.
    pub problem: Option<String>,
    /// Whether it takes new data now, or would if it were mounted.
    #[serde(default)]
    pub writable: bool,
    #[serde(default)]
    pub encrypted: bool,
    /// It is encrypted, and only its disks can be shown for lack of the passphrase.
    #[serde(default)]
    pub locked: bool,
    /// They change neither the state nor the exit code.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    /// How many more disks may be lost.
    pub tolerance: usize,
    /// How many more failure domains may be, each with all its disks.
    #[serde(default)]
    pub domain_tolerance: usize,
    pub stripes_to_repair: u64,
    pub damaged_stripes: u64,
    pub damaged_files: Vec<String>,
    /// Facts on which the last scrub found the metadata to disagree with itself, and could not
    /// correct.
    #[serde(default)]
    pub inconsistencies: u64,
    pub disks: Vec<DiskStatus>,
    pub repair: RepairTraffic,
    pub abandoned_repair_bytes: u64,
    /// Of shards that were copied to other disks, over the pool's life.
    #[serde(default)]
    pub copied_bytes: u64,
    /// How much longer stripes wait for a lazy repair, if any do.
    #[serde(default)]
    pub lazy_repair_seconds_left: Option<u64>,
    pub reed_solomon: Baselines,
    pub scrub: ScrubStatus,
    pub capacity: Option<Capacity>,
    pub upkeep: RepairMode,
    pub spares: Vec<Candidate>,
    pub replacements: Vec<IncomingDisk>,
    /// One for each kind of work that is under way.
    pub progress: Vec<Progress>,
    pub rebuild: Option<RepairSummary>,
    /// The removal, reshape and rebalance that have been asked for and have not ended.
    #[serde(default)]
    pub tasks: Vec<UnfinishedResize>,
    /// What `coopfs task pause` and `limit` have set.
    #[serde(default)]
    pub task_controls: BTreeMap<TaskKind, TaskControl>,
    /// Whether the mount leaves its disks alone, since nobody uses it.
    #[serde(default)]
    pub standby: bool,
    /// Servers that could not reach each other when they last tried.
    #[serde(default)]
    pub relays: Vec<Relay>,
    /// Each value by its name. It is empty if the pool is unavailable.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
    pub next: Option<Advice>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, EnumIter)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum MountRole {
    Writer,
    Follower,
    /// It was the writer until another took over.
    Fenced,
}

/// What becomes of a lost disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RepairMode {
    Automatic,
    OnRequest,
    /// The pool is mounted read-only, or this mount follows.
    None,
}

/// In users' bytes, as `df` gives them.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
    /// The part of `used_bytes` that is files' bytes which only snapshots have.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// What `used_bytes` would be without compression.
    #[serde(default)]
    pub uncompressed_bytes: u64,
}

/// A directory that is to become a disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Candidate {
    pub path: String,
    /// Why it could not, when it was last tried.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IncomingDisk {
    pub slot: Slot,
    #[serde(flatten)]
    pub by: Candidate,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ScrubStatus {
    /// One that has begun and not ended.
    pub current: Option<ScrubTotals>,
    pub last: Option<ScrubTotals>,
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
    /// What the shards that belong on it take.
    #[serde(default)]
    pub used_bytes: u64,
    /// `None` for a disk that has never told it.
    #[serde(default)]
    pub domain: Option<String>,
    /// Whether it has a seat among the disks that keep the journal.
    #[serde(default)]
    pub voter: bool,
    #[serde(default)]
    pub role: Role,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RepairTraffic {
    pub cooperative: Traffic,
    pub single: Traffic,
    pub decode: Traffic,
}

impl RepairTraffic {
    pub fn by_method(self) -> [(&'static str, Traffic); 3] {
        [("cooperative", self.cooperative), ("single", self.single), ("decode", self.decode)]
    }
}

impl DiskStatus {
    /// Whether it has stayed away, and all that it held has been rebuilt on other disks.
    pub fn is_done_without(&self) -> bool {
        self.role == Role::Out && self.used_bytes == 0 && !self.voter
    }
}

impl DiskState {
    /// The state that users see, and the reason for it.
    pub fn of(health: &Health) -> (Self, Option<String>) {
        let state = match health {
            Health::Online(_) => Self::Online,
            Health::Lost { .. } => Self::Lost,
            Health::Offline(_) | Health::InUse(_) | Health::Fenced(_) => Self::Offline,
            Health::Faulted(_) | Health::Unwritable(..) => Self::Faulted,
        };
        (state, health.reason())
    }
}

impl Status {
    /// Fills in what follows from the rest.
    pub fn with_advice(mut self) -> Self {
        if self.warns_of(WarningCode::Fenced) && self.problem.is_some() {
            self.problem = Some("this mount is fenced, and can store nothing more".into());
        }
        self.warnings.retain(|warning| warning.code != WarningCode::TaskPaused);
        self.warnings.extend(self.tasks.iter().filter_map(warnings::of_task));
        for task in self.paused_tasks().collect_vec() {
            let text = format!("the {} is paused until `coopfs task resume`", task.noun());
            self.warnings.push(WarningCode::TaskPaused.with_text(text));
            for progress in self.progress.iter_mut().filter(|it| it.task == task) {
                (progress.bytes_per_second, progress.seconds_left) = (0, None);
            }
        }
        let is_open = self.state != PoolState::Unavailable && self.upkeep != RepairMode::None;
        Self { writable: is_open && self.problem.is_none(), next: Advice::of(&self), ..self }
    }

    /// Those that a user has paused.
    pub fn paused_tasks(&self) -> impl Iterator<Item = TaskKind> {
        self.task_controls.iter().filter(|(_, control)| control.paused).map(|(&task, _)| task)
    }

    pub fn disk(&self, slot: Slot) -> Option<&DiskStatus> {
        self.disks.iter().find(|disk| disk.slot == slot)
    }

    pub fn disk_mut(&mut self, slot: Slot) -> Option<&mut DiskStatus> {
        self.disks.iter_mut().find(|disk| disk.slot == slot)
    }

    pub fn warns_of(&self, code: WarningCode) -> bool {
        self.warnings.iter().any(|warning| warning.code == code)
    }

    /// The state in plain words.
    pub fn verdict(&self) -> String {
        match (self.state, self.tolerance) {
            (PoolState::Damaged, _) if self.damaged_stripes == 0 => {
                "damaged: the metadata disagrees with itself".into()
            }
            (PoolState::Damaged, _) => "damaged: some data cannot be read".into(),
            (PoolState::Unavailable, _) if self.warns_of(WarningCode::Fenced) => {
                "unavailable: another mount has the disks".into()
            }
            (PoolState::Unavailable, _) if self.locked => {
                "locked: only the disks can be shown without the passphrase".into()
            }
            (PoolState::Unavailable, _) => "unavailable: bring back the missing disks".into(),
            (state, 0) => format!("{state}: no more disks may fail"),
            (state, 1) => format!("{state}: 1 more disk may fail"),
            (state, count) => format!("{state}: {count} more disks may fail"),
        }
    }
}
