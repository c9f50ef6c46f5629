//! One opening of a pool, with its background workers, and what commands may ask of it.

use anyhow::Result;

use super::frontend::Frontend;
use super::settings::MountSettings;
use crate::admin::status::warnings;
use crate::admin::{
    Failure, Inventory, Monitor, MountRole, RepairMode, Replacer, SpareTask, Status, metrics,
};
use crate::daemon::control::{ControlChannel, ControlReply, ControlRequest};
use crate::devices::DiskSettings;
use crate::format::Writer;
use crate::fs::Fs;
use crate::fuse::{Expiry, MountMode};
use crate::prelude::*;
use crate::tasks::{
    IsWaiting, Repairer, Resizer, Runner, Scrubber, Stop, TaskContext, TaskKind, start_tasks,
};

const TICK: Duration = Duration::from_millis(500);
/// The status of a damaged pool takes a while, so the monitor rests this many times as long.
const REST_FACTOR: u32 = 20;
const RETRY: Duration = Duration::from_secs(20);

/// The parts of an open pool that requests and jobs use.
pub struct OpenPool {
    pub fs: Arc<Fs>,
    /// Interrupts jobs.
    pub stop: Stop,
    pub frontend: Arc<Frontend>,
    pub(super) repairer: Arc<Repairer>,
    pub(super) scrubber: Arc<Scrubber>,
    pub(super) resizer: Arc<Resizer>,
    pub(super) replacer: Replacer,

    pub(super) settings: MountSettings,
    /// Read-locked by each job, so that closing can wait for them.
    pub(super) jobs: RwLock<()>,
    /// The tasks that each job has asked for, and what cancels it.
    pub(super) commands: Mutex<Vec<(&'static [TaskKind], Stop)>>,
}

impl OpenPool {
    pub(super) fn new(
        fs: Arc<Fs>,
        inventory: Inventory,
        frontend: Arc<Frontend>,
        settings: MountSettings,
    ) -> Arc<Self> {
        let repairer = Arc::new(Repairer::new(fs.clone()));
        let scrubber = Arc::new(Scrubber::new(fs.clone(), repairer.clone()));
        let resizer = Arc::new(Resizer::new(fs.clone(), repairer.clone()));
        let replacer = Replacer::new(fs.clone(), inventory, frontend.mount_path.as_deref());
        let (stop, jobs, commands) = Default::default();
        Arc::new(Self {
            fs,
            stop,
            frontend,
            repairer,
            scrubber,
            resizer,
            replacer,
            settings,
            jobs,
            commands,
        })
    }

    /// Interrupts all jobs, waits for them, and refuses later ones.
    pub(super) fn end_jobs(&self) {
        self.stop.set();
        drop(self.jobs.write());
    }

    fn role(&self) -> Option<MountRole> {
        match self.fs.volume().devices().fenced_by() {
            _ if self.fs.volume().is_following() => Some(MountRole::Follower),
            Some(_) if !self.fs.volume().is_writable() => Some(MountRole::Fenced),
            _ => (self.may_write() && self.frontend.mount_point.is_some())
                .then_some(MountRole::Writer),
        }
    }

    pub(super) fn may_write(&self) -> bool {
        self.fs.volume().devices().may_write()
    }

    fn repair_mode(&self) -> RepairMode {
        match (self.may_write(), self.settings.tasks.repair_delay) {
            (false, _) => RepairMode::None,
            (true, None) => RepairMode::OnRequest,
            (true, Some(_)) => RepairMode::Automatic,
        }
    }

    pub(super) fn begin_writing(&self) -> Result<()> {
        self.fs
            .volume()
            .devices()
            .update_history(|history| history.writer = Some(Writer::this_process()));
        self.replacer.inventory.store_corrections();
        self.replacer.inventory.record(self.fs.volume())?;
        // A pool that can be written is then writable from the first request on.
        if let Err(error) = self.fs.volume().restore_redundancy() {
            log::warn!("cannot start writing yet: {error}");
        }
        Ok(())
    }

    pub fn set_mode(&self, mode: MountMode) {
        self.fs.admission().sync_each_change(mode.is_sync || mode.is_dirsync);
        self.frontend.mode.set(mode);
    }

    /// It waits for no disk.
    pub fn metrics(&self) -> Result<String> {
        Ok(metrics::of_pool(&self.last_known()?, &self.frontend.stats, self.fs.volume().devices())?)
    }

    /// Takes a fresh look at the disks first, but waits for none that hangs, and wakes none that sleeps.
    pub fn status(&self) -> Result<Status> {
        self.fs.volume().devices().probe_all(DiskSettings::SHORT_TIMEOUT);
        let mut status = self.last_known()?;
        self.replacer.inventory.find_moved(&mut status, self.fs.volume().devices());
        Ok(status.with_advice())
    }

    pub fn last_known(&self) -> crate::fs::Result<Status> {
        let mut status =
            Status::of(&self.fs, self.repairer.is_repairing(&self.settings.tasks.repair_throttle))?;
        (status.pid, status.mount_point) =
            (Some(std::process::id()), self.frontend.mount_point.clone());
        (status.upkeep, status.role) = (self.repair_mode(), self.role());
        status.warnings.extend(self.frontend.warnings.lock().clone());
        if self.may_write() && self.frontend.mode.get().is_read_only {
            status.problem.get_or_insert("it has been remounted read-only".into());
        }
        self.replacer.inventory.describe(&mut status, self.fs.volume().devices());
        let (repair, rebuild) = self.repairer.progress().unzip();
        for unfinished in &mut status.tasks {
            unfinished.paused =
                unfinished.paused.take().or_else(|| self.resizer.failure(unfinished.task));
        }
        let meters = [repair, self.replacer.meter.get(), self.scrubber.meter.get()];
        (status.progress, status.rebuild) =
            (meters.into_iter().flatten().chain(self.resizer.progress()).collect(), rebuild);
        Ok(status.with_advice())
    }

    pub(super) fn update_monitor(&self, monitor: &Monitor) -> crate::fs::Result<()> {
        let volume = self.fs.volume();
        let is_changing_roles = match self.frontend.mode.expiry() {
            Expiry::Alone => false,
            Expiry::Elected if volume.devices().fenced_by().is_some() => true,
            Expiry::Elected | Expiry::At(_) => volume.kv().index().is_closed(),
        };
        if is_changing_roles {
            return Ok(());
        }
        let departures = volume.devices().take_departures();
        self.last_known().map(|status| monitor.observe(departures, &status))
    }

    pub(super) fn start_tasks(self: &Arc<Self>, monitor: Arc<Monitor>) -> Result<Runner> {
        // This comes before any task can repair what is wrong at the start.
        self.update_monitor(&monitor).unwrap_or_else(|error| log::warn!("no status yet: {error}"));
        let mut runner = start_tasks(
            &self.fs,
            &self.repairer,
            &self.scrubber,
            &self.resizer,
            self.settings.tasks.clone(),
        )?;
        let shared = self.clone();
        runner.add("monitor", RETRY, move |_, _| {
            let started = Instant::now();
            shared
                .update_monitor(&monitor)
                .map(|()| TICK.max(started.elapsed() * REST_FACTOR).min(RETRY))
        })?;
        let rest_after = |result: Result<()>, stop: &Stop| match result {
            Err(error) if !stop.is_set() => {
                log::error!("cannot replace or record a disk: {error:#}");
                RETRY
            }
            _ => TICK,
        };
        let shared = self.clone();
        let mut spares = SpareTask::new(self.settings.spare_delay);
        runner.add("spares", RETRY, move |_, stop| {
            Ok(rest_after(
                spares.step(&shared.replacer, shared.repair_mode() == RepairMode::Automatic),
                stop,
            ))
        })?;
        let shared = self.clone();
        runner.add_writer("recorder", RETRY, move |fs, stop| {
            match fs.volume().devices().standby().is_on() {
                true => Ok(TICK),
                false => Ok(rest_after(shared.replacer.update_records(), stop)),
            }
        })?;
        if self.settings.tasks.repair_delay.is_some() {
            let (shared, throttle) = (self.clone(), self.settings.tasks.repair_throttle.clone());
            runner.add_writer("replacer", RETRY, move |_, stop| {
                Ok(rest_after(shared.replacer.resume(TaskContext::new(&throttle, stop)), stop))
            })?;
        }
        Ok(runner)
    }

    pub(super) fn answer(&self, request: ControlRequest, channel: ControlChannel) {
        let status = match request {
            ControlRequest::Status => self.status(),
            ControlRequest::Snapshot(request) => {
                let reply = self
                    .answer_snapshot(request, &channel)
                    .unwrap_or_else(|error| ControlReply::Failed(Failure::of(&error)));
                // A client in a pipe may be slow to take it.
                let stream = channel.stream(&self.stop).reply(&reply);
                return drop(stream.or_else(|_| channel.send(&reply)));
            }
            ControlRequest::Run(job) => {
                // The job goes on if its client leaves, or stops reading.
                let (client, listens) = (channel.clone(), Cell::new(true));
                let is_waiting: IsWaiting = Arc::new(move || !client.is_closed());
                self.run(job, &is_waiting, &|update| {
                    listens.set(listens.get() && channel.send(&update.into_reply()).is_ok());
                })
            }
            ControlRequest::Unmount => match self.fs.volume().sync_own_changes() {
                Ok(()) => return self.frontend.add_watcher(channel),
                // Nothing can make its changes durable now, which the client hears at the end.
                Err(_)
                    if self.fs.volume().is_following()
                        || warnings::of_fence(self.fs.volume().devices()).is_some() =>
                {
                    return self.frontend.add_watcher(channel);
                }
                Err(error) => Err(error.into()),
            },
        };
        let _ = channel.send(&match status {
            Ok(status) => ControlReply::Status(Box::new(status)),
            Err(error) => ControlReply::Failed(Failure::of(&error)),
        });
    }
}
