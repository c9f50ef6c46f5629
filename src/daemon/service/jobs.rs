//! Work that a command waits for.

use anyhow::{Context, Result, bail, ensure};

use super::open_pool::OpenPool;
use crate::admin::{CopyLockRequest, DiskRef, Status};
use crate::daemon::control::{Job, JobUpdate};
use crate::error::PoolError;
use crate::fuse::MountMode;
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::tasks::{IsWaiting, Limit, Resize, Stop, TaskContext, TaskKind};
use crate::volume::{
    change_passphrase, change_settings, clear_errors, loses_domain_tolerance, upgrade,
};

/// The long tasks that a job asks for, and its limit on them.
fn tasks_of(job: &Job) -> (&'static [TaskKind], Limit) {
    match *job {
        Job::Repair { limit, .. } => (&[TaskKind::Repair], limit),
        Job::Scrub(limit) => (&[TaskKind::Scrub], limit),
        Job::Replace { limit, .. } => (&[TaskKind::Copy, TaskKind::Repair], limit),
        Job::Remove { limit, .. } => (&[TaskKind::Remove], limit),
        Job::Rebalance(limit) => (&[TaskKind::Rebalance], limit),
        Job::Reshape { limit, .. } => (&[TaskKind::Reshape], limit),
        _ => (&[], Limit::default()),
    }
}

impl OpenPool {
    /// Returns the pool's status afterwards.
    pub fn run(&self, job: Job, waits: &IsWaiting, tell: &dyn Fn(JobUpdate)) -> Result<Status> {
        let (_running, replacer) = (self.jobs.read(), &self.replacer);
        ensure!(!self.fs.volume().is_following(), PoolError::Follower);
        self.fs.volume().devices().standby().note_use();
        let name = match job {
            Job::Repair { .. } => "repair",
            Job::Scrub(_) => "scrub",
            Job::Upgrade => "upgrade",
            Job::Replace { .. } => "replacement",
            Job::Remove { .. } => "removal",
            Job::Rebalance(_) => "rebalance",
            Job::Reshape { .. } => "reshape",
            _ => "change",
        };
        let (stop, (tasks, _)) = (self.stop.child(), tasks_of(&job));
        self.commands.lock().push((tasks, stop.clone()));
        let result = stop.check().map_err(Into::into);
        let result = result.and_then(|()| self.run_unchecked(job, &stop, waits, tell));
        self.commands.lock().retain(|(_, other)| !other.is_same(&stop));
        if self.stop.is_set() {
            bail!("the {name} was interrupted; running it again goes on from here");
        } else if stop.is_set() && tasks.contains(&TaskKind::Copy) {
            bail!(
                "the repair was cancelled; the replacement is still wanted, unless `coopfs task cancel` gives up the copy too"
            );
        } else if stop.is_set() {
            bail!("the {name} was cancelled");
        }
        result?;
        if self.may_write() {
            replacer.update_records()?;
        }
        replacer.inventory.look_at_spares(self.fs.volume())?;
        self.status()
    }

    fn run_unchecked(
        &self,
        job: Job,
        stop: &Stop,
        waits: &IsWaiting,
        tell: &dyn Fn(JobUpdate),
    ) -> Result<()> {
        let (replacer, settings) = (&self.replacer, &self.settings.tasks);
        let report = &|progress| tell(JobUpdate::Progress(progress));
        let repairs =
            |limit| settings.repair_throttle.for_command(limit, waits).for_task(TaskKind::Repair);
        let warn = |is_understood: bool, text: String| {
            log::warn!("{text}");
            is_understood.then(|| tell(JobUpdate::Warning(text)));
        };
        // A command that is refused leaves pauses and limits as they are.
        let (tasks, limit) = tasks_of(&job);
        let accept = || {
            let mut tasks = tasks.iter().filter(|_| self.may_write());
            tasks.try_for_each(|&task| settings.controls.give_way(self.fs.volume(), task, limit))
        };
        let resize = |task: Resize, limit, begin: &dyn Fn() -> crate::fs::Result<()>| {
            let begin = &|| begin().and_then(|()| Ok(accept()?));
            self.resizer.run(
                task,
                begin,
                TaskContext { throttle: &repairs(limit).for_task(task.kind()), stop, report },
            )
        };
        match job {
            Job::Repair { scheme, limit } => {
                accept()?;
                let task = TaskContext { throttle: &repairs(limit), stop, report };
                self.repair(scheme, task).context("cannot finish the repair")
            }
            Job::Scrub(limit) => {
                accept()?;
                let throttle =
                    &settings.scrub_throttle.for_command(limit, waits).for_task(TaskKind::Scrub);
                let task = TaskContext { throttle, stop, report };
                let repairs = TaskContext { throttle: &repairs(limit), ..task };
                self.scrub(task, repairs).context("cannot finish the scrub")
            }
            Job::Replace { orders, limit, force, key_file, warns } => {
                replacer.use_key(key_file.as_deref())?;
                // Asked for early, or the mount would begin the copies at its own limit.
                let request = replacer.request_copy_lock();
                replacer.order(&orders, force, &|text| warn(warns, text))?;
                accept()?;
                let task = TaskContext { throttle: &repairs(limit), stop, report };
                self.replace(request, force, task).and_then(|()| replacer.check_done(&orders))
            }
            Job::CancelReplace(targets) => replacer.cancel(&targets),
            Job::AddSpares { spares, key_file, warns } => {
                replacer.use_key(key_file.as_deref())?;
                replacer.add_spares(&spares, &|text| warn(warns, text))
            }
            Job::RemoveSpares(paths) => replacer.remove_spares(&paths),
            Job::Upgrade => upgrade(self.fs.volume()).context("cannot upgrade the pool"),
            Job::Passphrase { old, new } => Ok(change_passphrase(self.fs.volume(), &old, &new)?),
            Job::Set(changes) => Ok(change_settings(self.fs.volume(), &changes)?),
            Job::Add { disks, domain, key_file } => {
                replacer.use_key(key_file.as_deref())?;
                replacer.add_disks(&disks, domain, &|text| warn(true, text))?;
                Ok(self.resizer.begin_rebalance()?)
            }
            Job::Remove { disks, limit } => {
                let slots: Vec<_> =
                    disks.iter().map(|disk| replacer.slot_of(disk)).try_collect()?;
                let replaced = replacer
                    .inventory
                    .file()
                    .pending()
                    .map(|it| it.slot)
                    .find(|it| slots.contains(it));
                if let Some(slot) = replaced {
                    bail!("disk {slot} is being replaced; `coopfs replace --cancel` gives that up");
                }
                let is_riskier = loses_domain_tolerance(self.fs.volume(), &slots);
                let begin = || {
                    self.resizer.begin_remove(&slots)?;
                    if is_riskier {
                        warn(
                            true,
                            "with the disks that are left, no failure domain may fail whole".into(),
                        );
                    }
                    Ok(())
                };
                Ok(resize(Resize::Remove, limit, &begin)?)
            }
            Job::Rebalance(limit) => {
                Ok(resize(Resize::Rebalance, limit, &|| self.resizer.begin_rebalance())?)
            }
            Job::Reshape { geometry, limit } => {
                Ok(resize(Resize::Reshape, limit, &|| self.resizer.begin_reshape(geometry))?)
            }
            Job::Control { task, change } => self.control(task, change, &|text| warn(true, text)),
            Job::Clear(disks) => self.clear(&disks),
            Job::Relocate { disks, key_file } => {
                replacer.use_key(key_file.as_deref())?;
                replacer.relocate(&disks, &|text| warn(true, text))
            }
            Job::Remount(mode) => self.remount(mode),
        }
    }

    fn clear(&self, disks: &[DiskRef]) -> Result<()> {
        let volume = self.fs.volume();
        let mut slots: Vec<_> =
            disks.iter().map(|disk| self.replacer.slot_of(disk)).try_collect()?;
        if slots.is_empty() {
            slots.extend(volume.devices().slots().iter().map(|info| info.slot));
        }
        volume.record_faults()?;
        volume.write(|txn| slots.iter().try_for_each(|&slot| clear_errors(txn, slot)))?;
        Ok(volume.sync_own_changes()?)
    }

    /// A pool that has been writable goes on looking after itself when it turns read-only.
    fn remount(&self, mode: MountMode) -> Result<()> {
        let volume = self.fs.volume();
        if !mode.is_read_only && !self.may_write() {
            volume.quorum().allow_writes(self.settings.tasks.repair_delay)?;
            self.begin_writing()?;
        }
        self.set_mode(mode);
        volume.sync_own_changes().context("the last changes could not be made durable")
    }

    /// A lost disk that has a replacement waiting is rebuilt there.
    fn repair(&self, scheme: Scheme, task: TaskContext) -> Result<()> {
        self.fs.volume().devices().probe_all(self.settings.disk_timeout);
        let replaced = self.replacer.replace_absent(false);
        self.repairer.repair(scheme, task)?;
        replaced
    }

    fn scrub(&self, task: TaskContext, repairs: TaskContext) -> Result<()> {
        self.fs.volume().devices().probe_all(self.settings.disk_timeout);
        // Nobody else will see to the lost disks of a pool that is not mounted.
        let has_losses =
            self.frontend.mount_point.is_none() && !self.fs.volume().devices().lost().is_empty();
        if has_losses
            && !repairs.throttle.is_paused()
            && let Err(error) = self.repairer.repair(Scheme::default(), repairs)
        {
            log::warn!("cannot repair the pool before its scrub: {error}");
        }
        Ok(self.scrubber.scrub(task, repairs)?)
    }

    /// Redundancy that is lacking comes back first, and only then are working disks copied.
    fn replace(&self, request: CopyLockRequest, force: bool, task: TaskContext) -> Result<()> {
        let replacer = &self.replacer;
        let unfinished = "cannot finish the replacement; running it again goes on from here";
        replacer.replace_absent(force).context(unfinished)?;
        // If this fails, it may be for want of the very disks that are about to be copied.
        if let Err(error) = self.repair(Scheme::default(), task) {
            log::warn!("cannot repair the pool before its disks are copied: {error:#}");
        }
        replacer.copy_all(replacer.copy_lock(request, task)?, task).context(unfinished)?;
        // A disk may have failed while it was being copied, or have had bad shards.
        self.repair(Scheme::default(), task).context(unfinished)
    }
}
