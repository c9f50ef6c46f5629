//! An open pool with its background workers and its control socket.

mod controls;
mod jobs;
mod snapshots;

use anyhow::{Context, Result};

use super::control::{ControlChannel, ControlReply, ControlRequest, ControlServer};
use crate::admin::status::warnings;
use crate::admin::{
    Failure, Inventory, Monitor, Opened, PoolDir, PoolLock, RepairMode, Replacer, SpareTask,
    Status, metrics, open_pool,
};
use crate::crypto::Passphrase;
use crate::devices::DiskSettings;
use crate::error::PoolError;
use crate::fs::{Fs, FsError};
use crate::fuse::{KernelChannel, MountMode, SharedMode};
use crate::journal::Access;
use crate::kv::is_panic_contained;
use crate::prelude::*;
use crate::sys::{IoStats, escape_path};
use crate::tasks::{
    IsWaiting, Limit, Repairer, Resizer, Runner, Scrubber, Stop, TaskContext, TaskKind,
    TaskSettings, start_tasks,
};

const MAX_WATCHERS: usize = 32;
const TICK: Duration = Duration::from_millis(500);
/// The status of a damaged pool takes a while, so the monitor rests this many times as long.
const REST_FACTOR: u32 = 20;
const RETRY: Duration = Duration::from_secs(20);

/// How an open pool looks after itself.
#[derive(Clone)]
pub struct MountSettings {
    /// At the start. A remount can allow it later.
    pub may_write: bool,
    pub spare_delay: Duration,
    pub disk_timeout: Duration,
    pub tasks: TaskSettings,
}

impl MountSettings {
    /// For a pool that is opened only to run a job.
    pub(super) fn on_request() -> Self {
        Self {
            may_write: true,
            spare_delay: Duration::MAX,
            disk_timeout: DiskSettings::DEFAULT_TIMEOUT,
            tasks: TaskSettings::new(Limit::default(), Limit::default()),
        }
    }
}

pub struct Service {
    pub shared: Arc<OpenPool>,
    server: ControlServer,
    runner: Runner,
    monitor: Arc<Monitor>,
    lock: PoolLock,
}

/// The parts of an open pool that requests and jobs use.
pub struct OpenPool {
    pub fs: Arc<Fs>,
    /// Interrupts jobs.
    pub stop: Stop,
    /// Connected while the pool is mounted.
    pub kernel: KernelChannel,
    pub mode: SharedMode,
    /// Of the kernel's requests.
    pub stats: IoStats,
    pub(super) repairer: Arc<Repairer>,
    pub(super) scrubber: Arc<Scrubber>,
    pub(super) resizer: Arc<Resizer>,
    pub(super) replacer: Replacer,
    pub(super) mount_point: Option<String>,
    pub(super) settings: MountSettings,
    /// Read-locked by each job, so that closing can wait for them.
    pub(super) jobs: RwLock<()>,
    /// The tasks that each job has asked for, and what cancels it.
    commands: Mutex<Vec<(&'static [TaskKind], Stop)>>,
    /// Clients that wait for the end of the mount.
    watchers: Mutex<Vec<ControlChannel>>,
}

impl Service {
    pub fn start(
        pool: &PoolDir,
        lock: PoolLock,
        settings: MountSettings,
        passphrase: Option<&Passphrase>,
        mount_point: Option<&Path>,
        monitor: &Arc<Monitor>,
    ) -> Result<Self> {
        let MountSettings { may_write, disk_timeout, .. } = settings;
        let (tasks, repair_delay) = (settings.tasks.clone(), settings.tasks.repair_delay);
        let access = if may_write { Access::ReadWrite { repair_delay } } else { Access::ReadOnly };
        let disks = DiskSettings { timeout: disk_timeout, may_write };
        let Opened { file, corrections, devices, fs } =
            open_pool(pool.current_file(&lock)?, disks, access, passphrase)?;
        let inventory = Inventory::new(file, corrections, disk_timeout);
        if let Err(FsError::Pool(
            why @ (PoolError::Locked | PoolError::WrongPassphrase | PoolError::NotEncrypted),
        )) = fs
        {
            return Err(why).context("cannot open the pool");
        }
        let opened = fs.inspect_err(|error| {
            let mut status = Status::unavailable(&devices, Some(error.to_string()));
            inventory.describe(&mut status, &devices);
            inventory.find_moved(&mut status, &devices);
            monitor.observe(Vec::new(), &status.with_advice());
        });
        let fs = opened.context("cannot open the pool; see `coopfs status`")?;
        abort_on_panic();
        let repairer = Arc::new(Repairer::new(fs.clone()));
        let scrubber = Arc::new(Scrubber::new(fs.clone(), repairer.clone()));
        let resizer = Arc::new(Resizer::new(fs.clone(), repairer.clone()));
        let replacer = Replacer::new(fs.clone(), inventory, mount_point);
        let (mount_path, mount_point) = (mount_point, mount_point.map(escape_path));
        let (stop, kernel, mode, stats, jobs, commands, watchers) = Default::default();
        let shared = Arc::new(OpenPool {
            fs,
            stop,
            kernel,
            repairer,
            scrubber,
            resizer,
            replacer,
            mount_point,
            settings,
            mode,
            stats,
            jobs,
            commands,
            watchers,
        });
        may_write.then(|| shared.begin_writing()).transpose()?;
        // This comes before any task can repair what is wrong at the start.
        shared.update_monitor(monitor).unwrap_or_else(|error| log::warn!("no status yet: {error}"));
        let mut runner =
            start_tasks(&shared.fs, &shared.repairer, &shared.scrubber, &shared.resizer, tasks)?;
        shared.add_tasks(&mut runner, monitor.clone())?;
        let serving = shared.clone();
        let handler = Arc::new(move |request, channel| serving.answer(request, channel));
        let server = ControlServer::start(pool.path(), mount_path, handler);
        let server = server.context("cannot open the control socket")?;
        Ok(Self { server, shared, runner, monitor: monitor.clone(), lock })
    }

    /// Makes all durable, and tells those who wait for that how it went.
    pub fn close(self) -> Result<()> {
        let Self { shared, server, runner, monitor, lock } = self;
        drop(server);
        shared.tell_watchers(&ControlReply::Stopping);
        shared.stop.set();
        drop(shared.jobs.write());
        // The commit may have to wait for lost disks to be recreated.
        shared.fs.admission().close();
        if let Err(error) = shared.fs.volume().sync_own_changes() {
            log::warn!("cannot commit yet: {error}");
        }
        drop(runner);
        let _ = shared.update_monitor(&monitor);
        let result = shared.fs.close().context("the last changes could not be made durable");
        shared.replacer.inventory.remember_commit_lsn(shared.fs.volume());
        shared.tell_watchers(&match &result {
            Ok(()) => ControlReply::Stopped,
            Err(error) => ControlReply::Failed(Failure::of(error)),
        });
        // Whoever gets the pool next must find the index and the disks free.
        shared.fs.volume().release();
        drop(lock);
        result
    }
}

impl OpenPool {
    fn may_write(&self) -> bool {
        self.fs.volume().devices().may_write()
    }

    fn repair_mode(&self) -> RepairMode {
        match (self.may_write(), self.settings.tasks.repair_delay) {
            (false, _) => RepairMode::None,
            (true, None) => RepairMode::OnRequest,
            (true, Some(_)) => RepairMode::Automatic,
        }
    }

    fn begin_writing(&self) -> Result<()> {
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
        self.mode.set(mode);
    }

    /// It waits for no disk.
    pub fn metrics(&self) -> Result<String> {
        Ok(metrics::of_pool(&self.last_known()?, &self.stats, self.fs.volume().devices())?)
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
        (status.pid, status.mount_point) = (Some(std::process::id()), self.mount_point.clone());
        status.upkeep = self.repair_mode();
        if self.may_write() && self.mode.get().is_read_only {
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

    fn update_monitor(&self, monitor: &Monitor) -> crate::fs::Result<()> {
        let departures = self.fs.volume().devices().take_departures();
        self.last_known().map(|status| monitor.observe(departures, &status))
    }

    fn add_tasks(self: &Arc<Self>, runner: &mut Runner, monitor: Arc<Monitor>) -> Result<()> {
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
        Ok(())
    }

    fn answer(&self, request: ControlRequest, channel: ControlChannel) {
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
                Ok(()) => return self.add_watcher(channel),
                // Nothing can make its changes durable now, which the client hears at the end.
                Err(_) if warnings::of_fence(self.fs.volume().devices()).is_some() => {
                    return self.add_watcher(channel);
                }
                Err(error) => Err(error.into()),
            },
        };
        let _ = channel.send(&match status {
            Ok(status) => ControlReply::Status(Box::new(status)),
            Err(error) => ControlReply::Failed(Failure::of(&error)),
        });
    }

    fn add_watcher(&self, channel: ControlChannel) {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| !watcher.is_closed());
        let synced =
            ControlReply::Synced { pid: std::process::id(), mount_point: self.mount_point.clone() };
        if watchers.len() < MAX_WATCHERS && channel.send(&synced).is_ok() {
            watchers.push(channel);
        }
    }

    fn tell_watchers(&self, reply: &ControlReply) {
        self.watchers.lock().retain(|watcher| watcher.send(reply).is_ok());
    }
}

/// A thread that panics may leave a transaction half made. The journal has all that was
/// acknowledged, so stopping at once is the safe thing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if is_panic_contained() {
            return log::error!("{panic}");
        }
        log::error!("stopping on a bug: {panic}");
        // The log's own thread needs a moment to write that line.
        std::thread::sleep(Duration::from_millis(100));
        report(panic);
        std::process::abort();
    }));
}
