//! The pool's file while the pool is open, and the locations in it that are not disks yet.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use parking_lot::Mutex;

use crate::daemon::layout::{self, Layout};
use crate::daemon::moved;
use crate::daemon::open::Correction;
use crate::daemon::pool_file::{self, DiskEntry, PoolFile, Replacement};
use crate::daemon::status::{Candidate, Incoming, Status};
use crate::daemon::warnings::{self, Code};
use crate::meta::{Meta, MetaError};
use crate::store::{Drive, Store, StoreError};
use crate::sys::filesystem::FilesystemId;

const LOOK_PATIENCE: Duration = Duration::from_secs(1);

pub struct Inventory {
    pub pool: PathBuf,
    file: Mutex<PoolFile>,
    /// How the file differed from the journal when the pool was opened.
    corrections: Vec<Correction>,
    deadline: Duration,
    /// Kept, so that one that hangs is known to, and ties up only so many threads.
    drives: Mutex<HashMap<DiskEntry, Arc<Drive>>>,
    /// Why each could not be used, when it was last tried.
    problems: Mutex<HashMap<DiskEntry, String>>,
    /// The filesystem that each was on when the user chose it, or when it was last found fit.
    approved: Mutex<HashMap<DiskEntry, FilesystemId>>,
}

impl Inventory {
    pub fn new(
        pool: &Path,
        file: PoolFile,
        corrections: Vec<Correction>,
        deadline: Duration,
    ) -> Self {
        let (drives, problems, approved) = Default::default();
        Self {
            pool: pool.to_owned(),
            file: Mutex::new(file),
            corrections,
            deadline,
            drives,
            problems,
            approved,
        }
    }

    pub fn file(&self) -> PoolFile {
        self.file.lock().clone()
    }

    /// Makes the change durable, or not at all.
    pub fn update(&self, change: impl FnOnce(&mut PoolFile) -> Result<()>) -> Result<()> {
        let mut file = self.file.lock();
        let mut changed = file.clone();
        change(&mut changed)?;
        let context = || format!("cannot write {:?}", self.pool.join(pool_file::NAME));
        changed.write(&self.pool).with_context(context)?;
        *file = changed;
        let is_outsider = |entry: &DiskEntry| file.outsiders().any(|known| known == entry);
        self.drives.lock().retain(|entry, _| is_outsider(entry));
        self.problems.lock().retain(|entry, _| is_outsider(entry));
        self.approved.lock().retain(|entry, _| is_outsider(entry));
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
    pub fn record(&self, meta: &Meta) -> Result<(), MetaError> {
        self.remember_floor(meta);
        let approved = self.approved.lock().clone();
        Layout::record(meta, &self.file(), &self.pool, &approved)
    }

    pub fn remember_floor(&self, meta: &Meta) {
        if meta.is_writable() {
            moved::remember_floor(&meta.store, &self.pool);
        }
    }

    /// Lets a disk be made on the filesystem that is at this spare's or replacement's path now.
    pub fn approve(&self, entry: &DiskEntry) {
        let found = self.drive(entry).ok().and_then(|drive| drive.filesystem());
        self.approved.lock().extend(found.map(|filesystem| (entry.clone(), filesystem.id)));
    }

    /// Only one that the file names is kept.
    pub fn drive(&self, entry: &DiskEntry) -> Result<Arc<Drive>, StoreError> {
        let (file, mut drives, pool) = (self.file.lock(), self.drives.lock(), &self.pool);
        if let Some(drive) = drives.get(entry) {
            return Ok(drive.clone());
        }
        let disk = file.open_disk(entry, pool, &pool.join(pool_file::NAME), self.deadline);
        let disk = disk.map_err(|error| StoreError::Unfit(entry.name(pool), error.to_string()))?;
        let drive = Drive::new(entry.name(pool), disk, self.deadline);
        if file.outsiders().any(|known| known == entry) {
            drives.insert(entry.clone(), drive.clone());
        }
        Ok(drive)
    }

    pub fn note<T, E: ToString>(&self, entry: &DiskEntry, outcome: &Result<T, E>) {
        match outcome {
            Ok(_) => self.problems.lock().remove(entry),
            Err(error) => self.problems.lock().insert(entry.clone(), error.to_string()),
        };
    }

    /// Says why it could not become a disk that holds `needed` bytes, if it could not.
    pub fn check_fit(
        &self,
        entry: &DiskEntry,
        needed: u64,
        patience: Duration,
    ) -> Result<(), String> {
        match self.drive(entry).map_err(|error| error.to_string())?.room_if_blank(patience)? {
            room if room >= needed => Ok(()),
            room => Err(format!(
                "it has {} free, and a disk holds {}",
                ByteSize(room),
                ByteSize(needed)
            )),
        }
    }

    /// The spares that could take over now.
    pub fn look_at_spares(&self, meta: &Meta) -> Result<Vec<DiskEntry>, MetaError> {
        let (mut spares, needed) = (self.file().spares, meta.per_disk()?.bytes);
        spares.retain(|spare| {
            let outcome = self.check_fit(spare, needed, LOOK_PATIENCE).and_then(|()| {
                meta.store
                    .members
                    .check_place(&self.drive(spare).map_err(|error| error.to_string())?)
            });
            self.note(spare, &outcome);
            outcome.inspect(|()| self.approve(spare)).is_ok()
        });
        Ok(spares)
    }

    /// Waits for no disk.
    pub fn describe(&self, status: &mut Status, store: &Store) {
        let (file, problems) = (self.file(), self.problems.lock());
        let candidate = |entry: &DiskEntry| Candidate {
            path: entry.name(&self.pool),
            problem: problems.get(entry).cloned(),
        };
        let incoming = |Replacement { slot, by }: &_| Incoming { slot: *slot, by: candidate(by) };
        status.pool = self.pool.to_string_lossy().into_owned();
        status.spares = file.spares.iter().map(candidate).collect();
        status.replacements = file.pending().map(incoming).collect();

        let bays = store.members.bays();
        let real = file.disks.iter().filter(|disk| disk.mount_point.is_some());
        let members = real.filter_map(|disk| layout::attached(&bays, disk, &self.pool));
        let members: Vec<_> = members.map(|(slot, bay)| (slot, bay.devices())).collect();
        status.warnings.extend(warnings::of_devices(&members, status.tolerance));
        status.warnings.extend(self.corrections.iter().map(|Correction { listed, recorded }| {
            Code::PoolFileOutdated.saying(format!(
        "{} named {listed:?}, but the pool's disk is {recorded:?}; `coopfs replace` moves a disk",
        pool_file::NAME
    ))
        }));
    }

    pub fn find_moved(&self, status: &mut Status, store: &Store) {
        moved::find(status, store, &self.file(), &self.pool);
    }
}
