//! The pool's file while the pool is open, and the locations in it that are not disks yet.

use anyhow::Result;
use bytesize::ByteSize;

use crate::admin::layout::{self, Approvals, Layout};
use crate::admin::open::Correction;
use crate::admin::pool_file::{PoolFile, Replacement};
use crate::admin::status::{Candidate, IncomingDisk, Status, WarningCode, warnings};
use crate::admin::{POOL_FILE, moved};
use crate::devices::{Device, DeviceSet};
use crate::error::PoolError;
use crate::format::{DiskEntry, Slot};
use crate::prelude::*;
use crate::volume::Volume;

pub const LOOK_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Inventory {
    pub pool: PathBuf,
    file: Mutex<PoolFile>,
    /// How the file differed from the journal when the pool was opened.
    corrections: Vec<Correction>,
    timeout: Duration,
    /// Kept, so that one that hangs is known to, and ties up only so many threads.
    devices: Mutex<HashMap<DiskEntry, Arc<Device>>>,
    /// Why each could not be used, when it was last tried.
    problems: Mutex<HashMap<DiskEntry, String>>,
    /// The filesystem that each was on when the user chose it, or when it was last found fit.
    approved: Mutex<Approvals>,
}

impl Inventory {
    pub fn new(file: PoolFile, corrections: Vec<Correction>, timeout: Duration) -> Self {
        let (pool, (devices, problems, approved)) = (file.pool.clone(), Default::default());
        Self { pool, file: Mutex::new(file), corrections, timeout, devices, problems, approved }
    }

    pub fn file(&self) -> PoolFile {
        self.file.lock().clone()
    }

    /// Makes the change durable, or not at all.
    pub fn update(&self, change: impl FnOnce(&mut PoolFile) -> Result<()>) -> Result<()> {
        let mut file = self.file.lock();
        let mut changed = file.clone();
        change(&mut changed)?;
        changed.write()?;
        *file = changed;
        let is_candidate = |entry: &DiskEntry| file.candidates().any(|known| known == entry);
        self.devices.lock().retain(|entry, _| is_candidate(entry));
        self.problems.lock().retain(|entry, _| is_candidate(entry));
        self.approved.lock().retain(|entry, _| is_candidate(entry));
        Ok(())
    }

    /// If this fails, the next mount makes them again.
    pub fn store_corrections(&self) {
        if !self.corrections.is_empty()
            && let Err(error) = self.update(|_| Ok(()))
        {
            log::warn!("{error:#}");
        }
    }

    /// Has the journal say where the disks are now.
    pub fn record(&self, volume: &Volume) -> Result<(), PoolError> {
        self.remember_commit_lsn(volume);
        let approved = self.approved.lock().clone();
        Layout::record(volume, &self.file(), &approved)
    }

    pub fn remember_commit_lsn(&self, volume: &Volume) {
        if volume.is_writable() {
            moved::remember_commit_lsn(volume.devices(), &self.pool);
        }
    }

    /// Lets a disk be made on the filesystem that is at this spare's or replacement's path now.
    pub fn approve(&self, entry: &DiskEntry) {
        let found = self.device(entry).ok().and_then(|device| device.filesystem());
        self.approved.lock().extend(found.map(|filesystem| (entry.clone(), filesystem.id)));
    }

    /// The device at this location. It is cached if the pool's file names the location.
    pub fn device(&self, entry: &DiskEntry) -> Result<Arc<Device>, PoolError> {
        let (file, mut devices, pool) = (self.file.lock(), self.devices.lock(), &self.pool);
        if let Some(device) = devices.get(entry) {
            return Ok(device.clone());
        }
        let device = file.open_device(entry, self.timeout);
        let device =
            device.map_err(|error| PoolError::Unfit(entry.name(pool), error.to_string()))?;
        if file.candidates().any(|known| known == entry) {
            devices.insert(entry.clone(), device.clone());
        }
        Ok(device)
    }

    pub fn note_outcome<T, E: ToString>(&self, entry: &DiskEntry, outcome: &Result<T, E>) {
        match outcome {
            Ok(_) => self.problems.lock().remove(entry),
            Err(error) => self.problems.lock().insert(entry.clone(), error.to_string()),
        };
    }

    /// Says why it could not become a disk that holds `needed` bytes, if it could not.
    pub fn check_fit(&self, entry: &DiskEntry, needed: u64, wait: Duration) -> Result<(), String> {
        let free =
            self.device(entry).map_err(|error| error.to_string())?.capacity_if_blank(wait)?;
        let why =
            || format!("it has {} free, and a disk holds {}", ByteSize(free), ByteSize(needed));
        if free >= needed { Ok(()) } else { Err(why()) }
    }

    /// The spares that could take over now.
    pub fn look_at_spares(&self, volume: &Volume) -> Result<Vec<DiskEntry>, PoolError> {
        let (mut spares, needed) = (self.file().spares, least_held(volume)?);
        spares.retain(|spare| {
            let outcome = self.check_fit(spare, needed, LOOK_TIMEOUT).and_then(|()| {
                volume
                    .devices()
                    .check_place(&self.device(spare).map_err(|error| error.to_string())?)
            });
            self.note_outcome(spare, &outcome);
            outcome.inspect(|()| self.approve(spare)).is_ok()
        });
        Ok(spares)
    }

    /// It does not wait for any disk.
    pub fn describe(&self, status: &mut Status, devices: &DeviceSet) {
        let (file, problems) = (self.file(), self.problems.lock().clone());
        let candidate = |entry: &DiskEntry| Candidate {
            path: entry.name(&self.pool),
            problem: problems.get(entry).cloned(),
        };
        let incoming =
            |Replacement { slot, by }: &_| IncomingDisk { slot: *slot, by: candidate(by) };
        status.pool = self.pool.to_string_lossy().into_owned();
        status.spares = file.spares.iter().map(candidate).collect();
        status.replacements = file.pending().map(incoming).collect();

        let slots = devices.slots();
        let real = file.disks.iter().filter(|disk| disk.mount_point.is_some());
        let members = real.filter_map(|disk| layout::attached(&slots, disk, &self.pool));
        let members: Vec<_> = members.map(|(slot, info)| (slot, info.block_devices())).collect();
        status.warnings.extend(warnings::of_devices(&members, status.tolerance));
        status.warnings.extend(self.corrections.iter().map(|Correction { listed, recorded }| {
            WarningCode::PoolFileOutdated.with_text(match listed.is_empty() {
    true => format!("{POOL_FILE} lacked the disk {recorded:?}; `coopfs remove` takes a disk out"),
    false => format!("{POOL_FILE} named {listed:?}, but the pool's disk is {recorded:?}; `coopfs replace` moves a disk"),
})
        }));
    }

    pub fn find_moved(&self, status: &mut Status, devices: &DeviceSet) {
        moved::find(status, devices, &self.file());
    }
}

/// The bytes that a disk must have free to take this slot.
pub fn held_by(volume: &Volume, slot: Slot) -> Result<u64, PoolError> {
    Ok(volume.stripe_table(|table| table.held_by(slot))?.bytes)
}

/// What a spare must have free to be of use for any disk.
pub fn least_held(volume: &Volume) -> Result<u64, PoolError> {
    let held = volume.space().limits().shard_bytes.iter().copied().enumerate().collect_vec();
    let emptiest = held.into_iter().filter(|(_, bytes)| *bytes > 0).min_by_key(|(_, bytes)| *bytes);
    emptiest.map_or(Ok(0), |(slot, _)| held_by(volume, Slot(slot as u16)))
}
