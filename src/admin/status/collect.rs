//! Works out a pool's status from its disks and its metadata.

use super::tolerance::Tolerance;
use super::{
    Capacity, DiskState, DiskStatus, PoolState, RepairMode, RepairTraffic, ScrubStatus, Status,
    warnings,
};
use crate::devices::DeviceSet;
use crate::error::PoolError;
use crate::format::{Baselines, Placement, RepairTotals, Role, ScrubState, StripeId, Writer, keys};
use crate::fs::{Fs, Result, inconsistencies, paths_in};
use crate::prelude::*;
use crate::sys::{escape, host_name, process_name};
use crate::tasks::{RepairScope, Resize, lazy_wait, task_controls, unfinished_resizes};
use crate::volume::{PoolSpace, StripeTable, settings};

const VERSION: u32 = 1;
const MAX_DAMAGED_FILES: usize = 1000;

/// That one on another machine has ended shows only in its leases at servers.
pub fn live_writer(devices: &DeviceSet) -> Option<Writer> {
    let has_ended = |it: &Writer| it.host == host_name() && process_name(it.pid).is_empty();
    devices.writer().filter(|writer| !has_ended(writer) && !devices.is_abandoned())
}

impl Status {
    /// All that can be said when the metadata cannot be read.
    pub fn unavailable(devices: &DeviceSet, problem: Option<String>) -> Self {
        let (slots, voters) = (devices.slots().into_iter(), devices.roster().voters());
        let disks = slots.filter(|info| info.record.role != Role::Removed).map(|info| {
            let (state, reason) = match DiskState::of(&info.health) {
                (DiskState::Online, _) if info.condition.old_copy => {
                    (DiskState::Rebuilding, Some("it is an old copy".into()))
                }
                (DiskState::Online, _) if info.condition.is_damaged => {
                    (DiskState::Rebuilding, Some("its label or stamp is damaged".into()))
                }
                plain => plain,
            };
            let space = info.space.filter(|_| info.health.attachment().is_some());
            DiskStatus {
                slot: info.slot,
                path: info.device.name().to_owned(),
                state,
                reason,
                found_at: None,
                checksum_errors: 0,
                read_errors: 0,
                total_bytes: space.map(|space| space.total),
                free_bytes: space.map(|space| space.free),
                used_bytes: 0,
                domain: info.record.domain().map(Into::into),
                voter: voters.contains(info.slot),
                role: info.record.role,
            }
        });
        Self {
            version: VERSION,
            format_version: devices.features().version(),
            settings: BTreeMap::new(),
            state: PoolState::Unavailable,
            pool: String::new(),
            pid: None,
            mount_point: None,
            role: None,
            writer: live_writer(devices),
            lag_seconds: None,
            problem: problem.map(|why| why + &warnings::only_voters_count(devices)),
            writable: false,
            encrypted: devices.is_encrypted(),
            locked: false,
            warnings: warnings::of_fence(devices).into_iter().collect(),
            geometry: devices.geometry(),
            tolerance: 0,
            domain_tolerance: 0,
            stripes_to_repair: 0,
            damaged_stripes: 0,
            damaged_files: Vec::new(),
            inconsistencies: 0,
            disks: disks.collect(),
            repair: RepairTraffic::default(),
            abandoned_repair_bytes: 0,
            copied_bytes: 0,
            lazy_repair_seconds_left: None,
            reed_solomon: Baselines::default(),
            scrub: ScrubStatus::default(),
            capacity: None,
            upkeep: RepairMode::OnRequest,
            spares: Vec::new(),
            replacements: Vec::new(),
            progress: Vec::new(),
            rebuild: None,
            tasks: Vec::new(),
            task_controls: BTreeMap::new(),
            standby: devices.standby().is_on(),
            relays: Vec::new(),
            next: None,
        }
    }

    /// All that can be said without the passphrase, if enough disks are at hand to open the pool.
    pub fn locked(devices: &DeviceSet) -> Self {
        let mut status = Self { locked: true, ..Self::unavailable(devices, None) };
        // Only the journal says whether such a disk has been removed.
        status.disks.retain(|disk| !disk.path.is_empty());
        status
    }

    /// It does not wait for any disk.
    pub fn of(fs: &Fs, repairing: bool) -> Result<Self> {
        let (volume, devices) = (fs.volume(), fs.volume().devices());
        volume.try_record_faults()?;
        let relays = volume.stripes().relays().list();
        let settings = settings(volume)?.to_text();
        let lag_seconds = volume.current_as_of().map(|at| at.elapsed().as_millis() as f64 / 1000.0);
        let mut status = Self { relays, settings, lag_seconds, ..Self::unavailable(devices, None) };
        let (available, held) = (devices.available(), volume.space().limits().shard_bytes.clone());
        let (placements, repairs) = volume.read(|view| -> Result<_> {
            for disk in &mut status.disks {
                let errors =
                    view.get(&keys::member(disk.slot))?.map(|m| (m.checksum_errors, m.read_errors));
                (disk.checksum_errors, disk.read_errors) = errors.unwrap_or_default();
                disk.used_bytes = held.get(disk.slot.index()).copied().unwrap_or(0);
            }
            if let Some(ScrubState { since, last, current, .. }) = view.get(&keys::scrub_state())? {
                let current = current.map(|run| run.totals);
                status.scrub = ScrubStatus { current, last, last_ended: last.map(|_| since) };
            }
            Ok((StripeTable::of(view).placements()?, view.get(&keys::repair_totals())?))
        })?;
        let RepairTotals {
            cooperative,
            single,
            decode,
            abandoned_bytes,
            reed_solomon,
            copied_bytes,
        } = repairs.unwrap_or_default();
        status.repair = RepairTraffic { cooperative, single, decode };
        (status.abandoned_repair_bytes, status.reed_solomon) = (abandoned_bytes, reed_solomon);
        status.copied_bytes = copied_bytes;
        let explain = |error: PoolError| error.to_string() + &warnings::only_voters_count(devices);
        let readable = match available {
            Ok(readable) => readable,
            Err(error) => return Ok(Self { problem: Some(explain(error)), ..status }),
        };

        let space @ PoolSpace { used, free, available, saving, .. } = fs.space()?;
        let snapshot_bytes = fs.snapshots().held_bytes()?;
        status.warnings.extend(warnings::of_space(fs, space, snapshot_bytes));
        let total_bytes = used.saturating_add(free);
        status.capacity = Some(Capacity {
            total_bytes,
            used_bytes: used,
            available_bytes: available,
            snapshot_bytes,
            uncompressed_bytes: used.saturating_add(saving),
        });
        let has_index_space = volume.kv().index().has_space();
        status.problem = match devices.check_write_quorum() {
            Err(error) => Some(explain(error)),
            Ok(()) if fs.snapshots().is_restoring() => {
                Some("the files are read-only until a receive or a rollback has ended".into())
            }
            Ok(()) if !has_index_space => Some("the index's filesystem is full".into()),
            Ok(()) if volume.space().writable_bytes() == 0 => Some("a disk is full".into()),
            _ => volume.committer().failure().map(|why| format!("the last commit failed: {why}")),
        };
        let tolerance = Tolerance::of(volume, placements.iter().map(|(placement, _)| placement));
        (status.tolerance, status.domain_tolerance) = (tolerance.disks, tolerance.domains);
        (status.tasks, status.task_controls) =
            (unfinished_resizes(volume)?, task_controls(volume)?);
        if status.tasks.iter().all(|it| it.task != Resize::Reshape) {
            status.warnings.extend(warnings::of_geometries(&placements, status.geometry));
        }
        status.warnings.extend(warnings::of_disks_out(&status.disks));
        status.lazy_repair_seconds_left = lazy_wait(volume)?.map(|left| left.as_secs());
        let (scope, mut lacking) = (RepairScope::of(volume), BTreeSet::new());
        let mut damaged = Vec::new();
        for (placement, totals) in &placements {
            if readable.margin(placement).is_none() {
                status.damaged_stripes += totals.stripes;
                damaged.push(placement);
            } else if scope.to_rebuild(placement) > 0 {
                status.stripes_to_repair += totals.stripes;
            }
            lacking.extend(scope.writable.lacking(placement));
        }
        for disk in status
            .disks
            .iter_mut()
            .filter(|it| it.state == DiskState::Online && lacking.contains(&it.slot))
        {
            disk.state = DiskState::Rebuilding;
        }
        status.damaged_files = damaged_files(fs, &damaged)?;
        let all_online = status
            .disks
            .iter()
            .all(|disk| disk.state == DiskState::Online || disk.is_done_without());
        status.inconsistencies = volume.read(inconsistencies)?;
        status.state = if status.damaged_stripes > 0 || status.inconsistencies > 0 {
            PoolState::Damaged
        } else if all_online && tolerance.is_full {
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
    let mut stripes = Vec::new();
    for placement in placements {
        let most = MAX_DAMAGED_FILES - stripes.len();
        stripes.extend(
            fs.volume().stripe_table(|table| table.placed(placement, StripeId::default(), most))?,
        );
    }
    if stripes.is_empty() {
        return Ok(Vec::new());
    }
    let paths = fs.volume().read(|view| paths_in(view, &stripes, MAX_DAMAGED_FILES))?;
    // Snapshots' paths start with a dot, and would push the live ones off the screen.
    Ok(paths
        .iter()
        .map(|path| escape(path))
        .sorted_by_key(|path| path.starts_with("/.coopfs/"))
        .collect())
}
