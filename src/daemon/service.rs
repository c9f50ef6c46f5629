//! An open pool with its background workers and its control socket.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::{Mutex, RwLock};

use super::control::{Channel, Reply, Request, Server};
use super::monitor::Monitor;
use super::open::{Opened, open};
use super::pool::{Lock, PoolDir};
use super::replace::{Deputy, Inventory, Replacer};
use super::status::{Status, Upkeep, escape_path};
use super::{Failure, News, warnings};
use crate::fs::Fs;
use crate::maintenance::{IsWaiting, Routine, Scrubber, Stop, Verifier, Workers};
use crate::meta::{Access, is_panic_contained};
use crate::store::Settings;

const MAX_WATCHERS: usize = 32;
const TICK: Duration = Duration::from_millis(500);
/// The status of a damaged pool takes a while, so the monitor rests this many times as long.
const REST_FACTOR: u32 = 20;
const RETRY: Duration = Duration::from_secs(20);

/// How an open pool looks after itself.
#[derive(Clone)]
pub struct Policy {
    pub may_write: bool,
    /// `None` leaves lost disks, spares and unfinished replacements alone.
    pub repair_delay: Option<Duration>,
    pub spare_delay: Duration,
    pub disk_timeout: Duration,
    pub routine: Routine,
}

impl Policy {
    /// For a pool that is opened only to run a job.
    pub(super) fn on_request() -> Self {
        Self {
            may_write: true,
            repair_delay: None,
            spare_delay: Duration::MAX,
            disk_timeout: Settings::DEFAULT_DEADLINE,
            routine: Routine::default(),
        }
    }

    fn upkeep(&self) -> Upkeep {
        match (self.may_write, self.repair_delay) {
            (false, _) => Upkeep::None,
            (true, None) => Upkeep::OnRequest,
            (true, Some(_)) => Upkeep::Automatic,
        }
    }
}

pub struct Service {
    pub shared: Arc<Shared>,
    server: Server,
    workers: Workers,
    monitor: Arc<Monitor>,
    lock: Lock,
}

/// What requests need.
pub struct Shared {
    pub fs: Arc<Fs>,
    /// Interrupts jobs.
    pub stop: Stop,
    pub(super) scrubber: Arc<Scrubber>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) replacer: Replacer,
    pub(super) mount_point: Option<String>,
    pub(super) policy: Policy,
    /// Read-locked by each job, so that closing can wait for them.
    pub(super) jobs: RwLock<()>,
    /// Clients that wait for the end of the mount.
    watchers: Mutex<Vec<Channel>>,
}

impl Service {
    pub fn start(
        pool: &PoolDir,
        lock: Lock,
        policy: Policy,
        mount_point: Option<&Path>,
        monitor: &Arc<Monitor>,
    ) -> Result<Self> {
        let Policy { may_write, repair_delay, disk_timeout, .. } = policy;
        let routine = policy.routine.clone();
        let access = if may_write { Access::ReadWrite { repair_delay } } else { Access::ReadOnly };
        let settings = Settings { deadline: disk_timeout, may_write };
        let Opened { file, corrections, store, fs } = open(pool, &lock, settings, access)?;
        let inventory = Inventory::new(pool.path(), file, corrections, disk_timeout);
        let opened = fs.inspect_err(|error| {
            let mut status = Status::unavailable(&store, Some(error.to_string()));
            inventory.describe(&mut status, &store);
            inventory.find_moved(&mut status, &store);
            monitor.observe(Vec::new(), &status.concluded());
        });
        let fs = opened.context("cannot open the pool; see `coopfs status`")?;
        abort_on_panic();
        if may_write {
            inventory.store_corrections();
            inventory.record(&fs.meta)?;
        }
        // Now, so that a pool that can be written is so from the first request on.
        if let Err(error) = fs.meta.heal() {
            log::warn!("cannot start writing yet: {error}");
        }
        let scrubber = Arc::new(Scrubber::new(fs.clone()));
        let verifier = Arc::new(Verifier::new(fs.clone(), scrubber.clone()));
        let replacer = Replacer::new(fs.clone(), inventory, mount_point);
        let (mount_path, mount_point) = (mount_point, mount_point.map(escape_path));
        let (stop, jobs, watchers) = Default::default();
        let shared = Arc::new(Shared {
            fs,
            stop,
            scrubber,
            verifier,
            replacer,
            mount_point,
            policy,
            jobs,
            watchers,
        });
        // Before any worker can mend what is wrong at the start.
        shared.show(monitor).unwrap_or_else(|error| log::warn!("no status yet: {error}"));
        let mut workers = Workers::start(&shared.fs, &shared.scrubber, &shared.verifier, routine)?;
        shared.add_workers(&mut workers, monitor.clone())?;
        let serving = shared.clone();
        let server = Server::start(pool.path(), mount_path, move |request, channel| {
            serving.answer(request, channel)
        });
        Ok(Self {
            server: server.context("cannot open the control socket")?,
            shared,
            workers,
            monitor: monitor.clone(),
            lock,
        })
    }

    /// Makes all durable, and tells those who wait for that how it went.
    pub fn close(self) -> Result<()> {
        let Self { shared, server, workers, monitor, lock } = self;
        drop(server);
        shared.tell_watchers(&Reply::Stopping);
        shared.stop.set();
        drop(shared.jobs.write());
        // The commit may have to wait for the scrubber to recreate disks.
        shared.fs.refuse_changes();
        if let Err(error) = shared.fs.meta.sync() {
            log::warn!("cannot commit yet: {error}");
        }
        drop(workers);
        let _ = shared.show(&monitor);
        let result = shared.fs.close().context("the last changes could not be made durable");
        shared.replacer.inventory.remember_floor(&shared.fs.meta);
        shared.tell_watchers(&match &result {
            Ok(()) => Reply::Stopped,
            Err(error) => Reply::Failed(Failure::of(error)),
        });
        // Whoever gets the pool next must find the index and the disks free.
        shared.fs.meta.release();
        drop(lock);
        result
    }
}

impl Shared {
    /// Takes a fresh look at the disks first, but waits for none that hangs.
    pub fn status(&self) -> Result<Status> {
        self.fs.meta.store.members.survey(Settings::GLANCE);
        let mut status = self.last_known()?;
        self.replacer.inventory.find_moved(&mut status, &self.fs.meta.store);
        Ok(status.concluded())
    }

    pub fn last_known(&self) -> crate::fs::Result<Status> {
        let mut status = Status::of(&self.fs, self.scrubber.is_repairing())?;
        (status.pid, status.mount_point) = (Some(std::process::id()), self.mount_point.clone());
        status.upkeep = self.policy.upkeep();
        self.replacer.inventory.describe(&mut status, &self.fs.meta.store);
        let (repair, rebuild) = self.scrubber.progress().unzip();
        let meters = [repair, self.replacer.meter.get(), self.verifier.meter.get()];
        (status.progress, status.rebuild) = (meters.into_iter().flatten().collect(), rebuild);
        Ok(status.concluded())
    }

    fn show(&self, monitor: &Monitor) -> crate::fs::Result<()> {
        let departures = self.fs.meta.store.members.take_departures();
        self.last_known().map(|status| monitor.observe(departures, &status))
    }

    fn add_workers(self: &Arc<Self>, workers: &mut Workers, monitor: Arc<Monitor>) -> Result<()> {
        let shared = self.clone();
        workers.add("monitor", RETRY, move |_, _| {
            let started = Instant::now();
            shared.show(&monitor).map(|()| TICK.max(started.elapsed() * REST_FACTOR).min(RETRY))
        })?;
        let rest_after = |result: Result<()>, stop: &Stop| match result {
            Err(error) if !stop.is_set() => {
                log::error!("cannot replace or record a disk: {error:#}");
                RETRY
            }
            _ => TICK,
        };
        let (shared, is_automatic) = (self.clone(), self.policy.upkeep() == Upkeep::Automatic);
        let mut deputy = Deputy::new(self.policy.spare_delay);
        workers.add("deputy", RETRY, move |_, stop| {
            Ok(rest_after(deputy.step(&shared.replacer, is_automatic), stop))
        })?;
        if self.policy.may_write {
            let shared = self.clone();
            workers.add("recorder", RETRY, move |_, stop| {
                Ok(rest_after(shared.replacer.update_records(), stop))
            })?;
        }
        if is_automatic {
            let (shared, throttle) = (self.clone(), self.policy.routine.repair_throttle.clone());
            workers.add("replacer", RETRY, move |_, stop| {
                Ok(rest_after(shared.replacer.resume(&throttle, stop), stop))
            })?;
        }
        Ok(())
    }

    fn answer(&self, request: Request, mut channel: Channel) {
        let status = match request {
            Request::Status => self.status(),
            Request::Run(job) => {
                // The job goes on if its client leaves, or stops reading.
                let (client, mut listening) = (channel.try_clone(), true);
                let is_waiting: IsWaiting =
                    Arc::new(move || !client.as_ref().is_ok_and(Channel::is_closed));
                self.run(job, &is_waiting, |news| {
                    let reply = match news {
                        News::Progress(progress) => Reply::Progress(progress),
                        News::Warning(text) => Reply::Warning(text),
                    };
                    listening = listening && channel.send(&reply).is_ok();
                })
            }
            Request::Unmount => match self.fs.meta.sync() {
                Ok(()) => return self.add_watcher(channel),
                // Nothing can make its changes durable now, which the client hears at the end.
                Err(_) if warnings::of_fence(&self.fs.meta.store).is_some() => {
                    return self.add_watcher(channel);
                }
                Err(error) => Err(error.into()),
            },
        };
        let _ = channel.send(&match status {
            Ok(status) => Reply::Status(Box::new(status)),
            Err(error) => Reply::Failed(Failure::of(&error)),
        });
    }

    fn add_watcher(&self, mut channel: Channel) {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| !watcher.is_closed());
        let synced =
            Reply::Synced { pid: std::process::id(), mount_point: self.mount_point.clone() };
        if watchers.len() < MAX_WATCHERS && channel.send(&synced).is_ok() {
            watchers.push(channel);
        }
    }

    fn tell_watchers(&self, reply: &Reply) {
        self.watchers.lock().retain_mut(|watcher| watcher.send(reply).is_ok());
    }
}

/// A thread that panics may leave a batch half made. The journal has all that was acknowledged,
/// so stopping at once is the safe thing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if is_panic_contained() {
            return log::error!("{panic}");
        }
        log::error!("stopping on a bug: {panic}");
        log::logger().flush();
        report(panic);
        std::process::abort();
    }));
}
