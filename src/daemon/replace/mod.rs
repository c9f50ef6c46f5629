//! Carries out replacements. They are in the pool's file until they are done, so that whoever has
//! the pool next goes on with them.
//!
//! A disk that is out of use is replaced at once, and left to repair. One that works is copied first.

mod inventory;
mod orders;
mod spares;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use parking_lot::{Mutex, MutexGuard};

pub use inventory::Inventory;
pub use orders::{Order, Target};
pub use spares::Deputy;

use super::layout::{self, Layout};
use super::pool_file::Replacement;
use crate::fs::Fs;
use crate::maintenance::{Copier, Meter, Progress, Stop, Throttle};
use crate::meta::MetaError;
use crate::store::{Place, StoreError, Succession};

const POLL: Duration = Duration::from_millis(200);
/// For a copy whose source keeps coming and going.
const MAX_RESTARTS: usize = 8;

pub struct Replacer {
    fs: Arc<Fs>,
    pub inventory: Inventory,
    mount_point: Option<PathBuf>,
    /// Held while replacements are recorded, readied or put in their slots, which is never long.
    enrolling: Mutex<()>,
    copying: Mutex<()>,
    /// Each command that wants the turn holds a clone. Copies that no command waits for give way.
    requests: Arc<()>,
    pub meter: Meter,
}

/// The right to make copies, which one caller has at a time.
pub struct Turn<'a>(#[expect(dead_code, reason = "dropping it ends the turn")] MutexGuard<'a, ()>);

pub struct TurnRequest(#[expect(dead_code, reason = "it is only counted")] Arc<()>);

impl Replacer {
    pub fn new(fs: Arc<Fs>, inventory: Inventory, mount_point: Option<&Path>) -> Self {
        let (enrolling, copying, requests, meter) = Default::default();
        let mount_point = mount_point.map(Into::into);
        Self { fs, inventory, mount_point, enrolling, copying, requests, meter }
    }

    pub fn request_turn(&self) -> TurnRequest {
        TurnRequest(self.requests.clone())
    }

    fn must_give_way(&self, throttle: &Throttle) -> bool {
        Arc::strong_count(&self.requests) > 1 && !throttle.has_command()
    }

    /// Reports on the other caller's copies meanwhile.
    pub fn await_turn(
        &self,
        _: TurnRequest,
        stop: &Stop,
        report: &mut dyn FnMut(Progress),
    ) -> Result<Turn<'_>> {
        loop {
            if let Some(turn) = self.copying.try_lock_for(POLL) {
                return Ok(Turn(turn));
            }
            stop.check()?;
            self.meter.get().into_iter().for_each(&mut *report);
        }
    }

    /// Puts in the replacements of all disks that are out of use, so that they are rebuilt together.
    pub fn enrol_for_absent(&self, force: bool) -> Result<()> {
        let (meta, _turn) = (&self.fs.meta, self.enrolling.lock());
        let (readers, mut result, mut ready) = (meta.store.members.readers(), Ok(()), Vec::new());
        for replacement in self.inventory.file().pending().cloned() {
            let slot = replacement.slot;
            if readers.get(slot).is_some() {
                continue;
            }
            let prepared = meta
                .check_may_enrol()
                .and_then(|()| if force { Ok(()) } else { meta.check_dispensable(slot) })
                .and_then(|()| {
                    Ok(meta.store.prepare(slot, &self.inventory.drive(&replacement.by)?)?)
                });
            self.inventory.note(&replacement.by, &prepared);
            match prepared {
                Ok(()) => ready.push((replacement, None)),
                Err(error) => result = Err(error),
            }
        }
        self.enrol(&ready).and(result).map_err(Into::into)
    }

    /// Copies each working disk that has a replacement, and puts that in. One that fails stops no
    /// other.
    pub fn copy_all(
        &self,
        _: Turn,
        throttle: &Throttle,
        stop: &Stop,
        report: &mut dyn FnMut(Progress),
    ) -> Result<()> {
        let (mut failed, mut restarts, mut result) = (Vec::new(), 0, Ok(()));
        loop {
            let (file, readers) = (self.inventory.file(), self.fs.meta.store.members.readers());
            let is_next =
                |next: &Replacement| !failed.contains(next) && readers.get(next.slot).is_some();
            let next = file.pending().find(|next| is_next(next)).cloned();
            let Some(next) = next.filter(|_| !self.must_give_way(throttle)) else { return result };
            let copied = self.copy(&next, throttle, stop, report);
            self.meter.clear();
            stop.check()?;
            match copied {
                Ok(()) => {}
                Err(MetaError::Store(StoreError::Changed(_))) if restarts < MAX_RESTARTS => {
                    restarts += 1;
                }
                Err(error) => {
                    self.inventory.note(&next.by, &Err::<(), _>(&error));
                    result = Err(error).context(format!("cannot copy disk {}", next.slot));
                    failed.push(next);
                }
            }
        }
    }

    /// Ends early, and well, if the replacement is no longer wanted or a command takes it over.
    fn copy(
        &self,
        replacement: &Replacement,
        throttle: &Throttle,
        stop: &Stop,
        report: &mut dyn FnMut(Progress),
    ) -> Result<(), MetaError> {
        let (meta, Replacement { slot, by }) = (&self.fs.meta, replacement);
        let is_wanted = || self.inventory.file().replacements.contains(replacement);
        let (turn, drive) = (self.enrolling.lock(), self.inventory.drive(by)?);
        if !is_wanted() {
            return Ok(());
        }
        meta.check_may_enrol()?;
        meta.store.prepare(*slot, &drive)?;
        drop(turn);
        self.inventory.note(by, &Ok::<_, MetaError>(()));
        log::info!("copying disk {slot} to {:?}", drive.name);
        let mut copier = Copier::new(meta, meta.store.begin_succession(*slot, drive)?)?;
        loop {
            stop.check()?;
            if !is_wanted() || self.must_give_way(throttle) {
                return Ok(());
            } else if let Some(pause) = throttle.pause() {
                stop.rest(pause);
            } else if let Some(progress) = copier.step(throttle, &self.meter, stop)? {
                report(progress);
            } else {
                break;
            }
        }
        let _turn = self.enrolling.lock();
        match is_wanted() {
            true => self.enrol(&[(replacement.clone(), Some(&copier.succession))]),
            false => Ok(()),
        }
    }

    fn enrol(&self, ready: &[(Replacement, Option<&Succession>)]) -> Result<(), MetaError> {
        if ready.is_empty() {
            return Ok(());
        }
        // A pool's file from before now will lead to the old disks, which should then know the new.
        let (meta, slots) = (&self.fs.meta, ready.iter().map(|(it, _)| it.slot).collect_vec());
        if meta.is_writable()
            && let Err(error) = self
                .inventory
                .record(meta)
                .and_then(|()| Layout::repeat_paths(meta))
                .and_then(|()| meta.commit_to(&slots))
        {
            log::warn!("cannot tell the old disks of their successors: {error}");
        }
        let parts = ready.iter().map(|(replacement, copy)| {
            let record = |old: &str| self.note_moved(replacement, old).map_err(io::Error::other);
            self.inventory
                .drive(&replacement.by)
                .map(|drive| (replacement.slot, drive, *copy, record))
        });
        let parts: Vec<_> = parts.try_collect()?;
        let places = parts.iter().map(|(slot, drive, copy, record)| {
            (*slot, Place::Other { drive, copy: *copy, record })
        });
        let enrolled = self.fs.meta.enrol(|| places.collect());
        let pending = self.inventory.file().replacements;
        for (replacement, _) in ready.iter().filter(|(known, _)| pending.contains(known)) {
            self.inventory.note(&replacement.by, &enrolled);
        }
        self.inventory.record(meta).and(enrolled)
    }

    fn note_moved(&self, replacement: &Replacement, old: &str) -> Result<()> {
        self.inventory.update(|file| {
            let entry = file.disks.iter_mut().find(|disk| disk.name(&self.inventory.pool) == old);
            *entry.context("the pool's file does not list the old disk")? = replacement.by.clone();
            file.replacements.retain(|other| other != replacement);
            Ok(())
        })
    }

    /// Has the disks keep a copy of the pool's file, if they can be written.
    fn record(&self) -> Result<()> {
        let meta = &self.fs.meta;
        self.inventory.record(meta)?;
        Ok(if meta.is_writable() { meta.commit() } else { Ok(()) }?)
    }

    /// Notes the disks' filesystems and sizes, and forgets requests for disks that are in use by now.
    pub fn update_records(&self) -> Result<()> {
        let Some(_turn) = self.enrolling.try_lock() else { return Ok(()) };
        let (meta, inventory) = (&self.fs.meta, &self.inventory);
        inventory.record(meta)?;
        let bays = meta.store.members.bays();
        let is_done = |it: &Replacement| layout::attached(&bays, &it.by, &inventory.pool).is_some();
        if inventory.file().replacements.iter().any(is_done) {
            self.record()?;
            inventory.update(|file| {
                file.replacements.retain(|replacement| !is_done(replacement));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Fails unless each of these directories is a disk by now.
    pub fn check_done(&self, orders: &[Order]) -> Result<()> {
        let (file, pool) = (self.inventory.file(), &self.inventory.pool);
        for Order { new, .. } in orders {
            let is_disk = file.disks.iter().any(|disk| disk.is_at(pool, new));
            ensure!(is_disk, "the replacement by {new:?} was cancelled");
        }
        let _turn = self.enrolling.lock();
        self.record()
    }

    /// Goes on with what was left unfinished, or was given to a spare.
    pub fn resume(&self, throttle: &Throttle, stop: &Stop) -> Result<()> {
        let turn = self.copying.try_lock().filter(|_| !self.must_give_way(throttle));
        let Some(turn) = turn.map(Turn) else { return Ok(()) };
        let enrolled = self.enrol_for_absent(false);
        self.copy_all(turn, throttle, stop, &mut drop).and(enrolled)
    }
}
