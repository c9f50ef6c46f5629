//! Carries out replacements. They are in the pool's file until they are done, so that whoever has
//! the pool next goes on with them.
//!
//! A disk that is out of use is replaced at once, and left to repair. One that works is copied
//! first.

mod additions;
mod inventory;
mod relocation;
mod requests;
mod spares;

use anyhow::{Context, Result, ensure};

pub use inventory::Inventory;
pub use requests::{DiskRef, ReplaceRequest};
pub use spares::SpareTask;

use super::layout::{self, Layout};
use super::pool_file::Replacement;
use crate::devices::MemberOrigin;
use crate::error::PoolError;
use crate::fs::Fs;
use crate::prelude::*;
use crate::stripes::Mirror;
use crate::tasks::{DiskCopy, Meter, TaskContext, TaskKind, Throttle};
use crate::volume::{MembershipChange, check_dispensable, commit_to};

const POLL: Duration = Duration::from_millis(200);
/// How often a copy starts again if its source disk keeps going offline.
const MAX_RESTARTS: usize = 8;

pub struct Replacer {
    fs: Arc<Fs>,
    pub inventory: Inventory,
    mount_point: Option<PathBuf>,
    /// Held while replacements are recorded, readied or put in their slots.
    changing: Mutex<()>,
    copying: Mutex<()>,
    /// Each command that wants the copy lock holds a clone. Copies that no command waits for give
    /// way.
    requests: Arc<()>,
    pub meter: Meter,
}

/// The right to make copies, which one caller has at a time.
type CopyLock<'a> = MutexGuard<'a, ()>;

pub struct CopyLockRequest(#[expect(dead_code, reason = "it is only counted")] Arc<()>);

/// A replacement that can take its slot, with the finished copy if it is one.
type ReadyDisk<'a> = (Replacement, Option<&'a Mirror<'a>>);

impl Replacer {
    pub fn new(fs: Arc<Fs>, inventory: Inventory, mount_point: Option<&Path>) -> Self {
        let (changing, copying, requests, meter) = Default::default();
        let mount_point = mount_point.map(Into::into);
        Self { fs, inventory, mount_point, changing, copying, requests, meter }
    }

    pub fn request_copy_lock(&self) -> CopyLockRequest {
        CopyLockRequest(self.requests.clone())
    }

    fn must_give_way(&self, throttle: &Throttle) -> bool {
        Arc::strong_count(&self.requests) > 1 && !throttle.has_command()
    }

    /// Reports on the other caller's copies meanwhile.
    pub fn copy_lock(&self, _: CopyLockRequest, task: TaskContext) -> Result<CopyLock<'_>> {
        loop {
            if let Some(lock) = self.copying.try_lock_for(POLL) {
                return Ok(lock);
            }
            task.stop.check()?;
            self.meter.get().into_iter().for_each(task.report);
        }
    }

    /// Puts in the replacements of all disks that are out of use, so that they are rebuilt
    /// together.
    pub fn replace_absent(&self, force: bool) -> Result<()> {
        let (volume, _lock) = (self.fs.volume(), self.changing.lock());
        let (readable, mut result, mut ready) = (volume.devices().readable(), Ok(()), Vec::new());
        for replacement in self.inventory.file().pending().cloned() {
            let slot = replacement.slot;
            if readable.get(slot).is_some() {
                continue;
            }
            let prepared = volume.quorum().check_may_add_members().and_then(|()| {
                (!force).then(|| check_dispensable(volume, slot)).transpose()?;
                volume.devices().prepare_replacement(slot, &self.inventory.device(&replacement.by)?)
            });
            self.inventory.note_outcome(&replacement.by, &prepared);
            match prepared {
                Ok(()) => ready.push((replacement, None)),
                Err(error) => result = Err(error),
            }
        }
        self.record_and_swap_in(&ready).and(result).map_err(Into::into)
    }

    /// Copies each working disk that has a replacement, and puts that in. One that fails stops no
    /// other.
    pub fn copy_all(&self, _: CopyLock, task: TaskContext) -> Result<()> {
        let (mut failed, mut restarts, mut result) = (Vec::new(), 0, Ok(()));
        loop {
            let (file, readable) = (self.inventory.file(), self.fs.volume().devices().readable());
            let is_next =
                |next: &Replacement| !failed.contains(next) && readable.get(next.slot).is_some();
            let may_go_on = !self.must_give_way(task.throttle);
            let next = file.pending().find(|next| may_go_on && is_next(next)).cloned();
            let Some(next) = next else { return result };
            let copied = self.copy(&next, task);
            self.meter.clear();
            task.stop.check()?;
            match copied {
                Ok(()) => {}
                Err(PoolError::Changed(_)) if restarts < MAX_RESTARTS => {
                    restarts += 1;
                }
                Err(error) => {
                    self.inventory.note_outcome(&next.by, &Err::<(), _>(&error));
                    result = Err(error).context(format!("cannot copy disk {}", next.slot));
                    failed.push(next);
                }
            }
        }
    }

    /// Ends early, and well, if the replacement is no longer wanted or a command takes it over.
    fn copy(&self, replacement: &Replacement, task: TaskContext) -> Result<(), PoolError> {
        let (volume, Replacement { slot, by }) = (self.fs.volume(), replacement);
        let task = TaskContext { throttle: &task.throttle.for_task(TaskKind::Copy), ..task };
        let is_wanted = || self.inventory.file().replacements.contains(replacement);
        let (lock, device) = (self.changing.lock(), self.inventory.device(by)?);
        if !is_wanted() {
            return Ok(());
        }
        volume.quorum().check_may_add_members()?;
        volume.devices().prepare_replacement(*slot, &device)?;
        drop(lock);
        self.inventory.note_outcome(by, &Ok::<_, PoolError>(()));
        log::info!("copying disk {slot} to {:?}", device.name());
        let mut copy =
            DiskCopy::new(&self.fs, volume.stripes().writer().mirrors().start(*slot, device)?)?;
        loop {
            task.stop.check()?;
            if !is_wanted() || self.must_give_way(task.throttle) {
                return Ok(());
            } else if let Some(pause) = task.throttle.pause() {
                // A disk that fails during a pause must be rebuilt instead.
                copy.mirror.check()?;
                task.stop.rest(pause);
            } else if let Some(progress) = copy.step(task, &self.meter)? {
                (task.report)(progress);
            } else {
                break;
            }
        }
        let _lock = self.changing.lock();
        match is_wanted() {
            true => self.record_and_swap_in(&[(replacement.clone(), Some(&copy.mirror))]),
            false => Ok(()),
        }
    }

    fn record_and_swap_in(&self, ready: &[ReadyDisk]) -> Result<(), PoolError> {
        if ready.is_empty() {
            return Ok(());
        }
        // A pool's file from before now will lead to the old disks, which should then know the new.
        let (volume, slots) = (self.fs.volume(), ready.iter().map(|(it, _)| it.slot).collect_vec());
        let record = || self.inventory.record(volume).and_then(|()| Layout::repeat_paths(volume));
        if volume.is_writable()
            && let Err(error) = record().and_then(|()| commit_to(volume, &slots))
        {
            log::warn!("cannot tell the old disks of their successors: {error}");
        }
        let replaced = self.swap_in(ready);
        let pending = self.inventory.file().replacements;
        for (replacement, _) in ready.iter().filter(|(known, _)| pending.contains(known)) {
            self.inventory.note_outcome(&replacement.by, &replaced);
        }
        self.inventory.record(volume).and(replaced)
    }

    /// One that fails stops no other.
    fn swap_in(&self, ready: &[ReadyDisk]) -> Result<(), PoolError> {
        let (mut change, mut result) = (MembershipChange::begin(self.fs.volume())?, Ok(()));
        for (replacement, copy) in ready {
            let admitted = self.inventory.device(&replacement.by).and_then(|device| {
                let origin = copy.map_or(MemberOrigin::Replaced, Mirror::origin);
                let disk = change.label(replacement.slot, &device, origin, *copy)?;
                let recorded = self.note_moved(replacement, disk.old_name());
                recorded.map_err(|error| device.unfit(format!("cannot record it: {error:#}")))?;
                change.admit(disk)?;
                log::info!("{:?} is now disk {}", device.name(), replacement.slot);
                Ok(())
            });
            result = result.and(admitted);
        }
        change.finish().and(result)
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
        let volume = self.fs.volume();
        self.inventory.record(volume)?;
        Ok(if volume.is_writable() { volume.commit() } else { Ok(()) }?)
    }

    /// Notes the disks' filesystems and sizes, and forgets requests for disks that are in use by
    /// now.
    pub fn update_records(&self) -> Result<()> {
        let Some(_lock) = self.changing.try_lock() else { return Ok(()) };
        let (volume, inventory) = (self.fs.volume(), &self.inventory);
        self.forget_removed()?;
        inventory.record(volume)?;
        let version = volume.devices().features().version();
        if inventory.file().version != version {
            inventory.update(|file| {
                file.version = version;
                Ok(())
            })?;
        }
        let slots = volume.devices().slots();
        let is_done =
            |it: &Replacement| layout::attached(&slots, &it.by, &inventory.pool).is_some();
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
    pub fn check_done(&self, requests: &[ReplaceRequest]) -> Result<()> {
        let (file, pool) = (self.inventory.file(), &self.inventory.pool);
        for ReplaceRequest { new, .. } in requests {
            let is_disk = file.disks.iter().any(|disk| disk.is_at(pool, new));
            ensure!(is_disk, "the replacement by {new:?} was cancelled");
        }
        let _lock = self.changing.lock();
        self.record()
    }

    /// Goes on with what was left unfinished, or was given to a spare.
    pub fn resume(&self, task: TaskContext) -> Result<()> {
        let lock = self.copying.try_lock().filter(|_| !self.must_give_way(task.throttle));
        let Some(lock) = lock else { return Ok(()) };
        let replaced = self.replace_absent(false);
        self.copy_all(lock, task).and(replaced)
    }
}
