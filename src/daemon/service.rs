//! An open pool with its background workers and its control socket.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::control::{Channel, Reply, Request, Server};
use super::pool::{Lock, PoolDir};
use super::status::{Status, escape};
use super::{Failure, layout};
use crate::fs::Fs;
use crate::maintenance::{Progress, Scrubber, Stop, Verifier, Workers};
use crate::meta::{Access, is_panic_contained};
use crate::store::{Scheme, Settings};

/// How long a status waits for a fresh look at the disks.
const SURVEY_PATIENCE: Duration = Duration::from_secs(1);
const MAX_WATCHERS: usize = 32;

/// Work that a command waits for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Repair { scheme: Scheme },
    Scrub,
}

#[derive(Clone, Copy)]
pub struct Timing {
    /// `None` leaves lost disks alone.
    pub repair_delay: Option<Duration>,
    /// `None` leaves scrubbing to the command.
    pub scrub_interval: Option<Duration>,
    pub disk_timeout: Duration,
}

impl Timing {
    /// For a pool that is opened only to run a job.
    pub(super) const ON_REQUEST: Self =
        Self { repair_delay: None, scrub_interval: None, disk_timeout: Settings::DEFAULT_DEADLINE };
}

pub struct Service {
    pub shared: Arc<Shared>,
    server: Server,
    workers: Workers,
    lock: Lock,
}

/// What requests need.
pub struct Shared {
    pub fs: Arc<Fs>,
    /// Interrupts jobs.
    pub stop: Stop,
    scrubber: Arc<Scrubber>,
    verifier: Arc<Verifier>,
    mount_point: Option<String>,
    /// Read-locked by each job, so that closing can wait for them.
    jobs: RwLock<()>,
    /// Clients that wait for the end of the mount.
    watchers: Mutex<Vec<Channel>>,
}

impl Service {
    pub fn start(
        pool: &PoolDir,
        lock: Lock,
        may_write: bool,
        timing: Timing,
        mount_point: Option<&Path>,
    ) -> Result<Self> {
        let Timing { repair_delay, scrub_interval, disk_timeout } = timing;
        let access = if may_write { Access::ReadWrite { repair_delay } } else { Access::ReadOnly };
        let store = pool.open_store(&lock, Settings { deadline: disk_timeout, may_write })?;
        let fs =
            pool.open_fs(&store, access).context("cannot open the pool; see `coopfs status`")?;
        abort_on_panic();
        if may_write {
            layout::record(&fs.meta, &pool.file.disks)?;
        }
        // Now, so that a pool that can be written is so from the first request on.
        if let Err(error) = fs.meta.heal() {
            log::warn!("cannot start writing yet: {error}");
        }
        let scrubber = Arc::new(Scrubber::new(fs.clone()));
        let verifier = Arc::new(Verifier::new(fs.clone(), scrubber.clone()));
        let workers = Workers::start(&fs, &scrubber, &verifier, scrub_interval)?;
        let (mount_path, mount_point) =
            (mount_point, mount_point.map(|path| escape(path.as_os_str().as_bytes())));
        let (stop, jobs, watchers) = Default::default();
        let shared = Arc::new(Shared { fs, stop, scrubber, verifier, mount_point, jobs, watchers });
        let serving = shared.clone();
        let server = Server::start(pool.path(), mount_path, move |request, channel| {
            serving.answer(request, channel)
        });
        Ok(Self {
            server: server.context("cannot open the control socket")?,
            shared,
            workers,
            lock,
        })
    }

    /// Makes all durable, and tells those who wait for that how it went.
    pub fn close(self) -> Result<()> {
        let Self { shared, server, workers, lock } = self;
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
        let result = shared.fs.close().context("the last changes could not be made durable");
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
    pub fn status(&self) -> Result<Status> {
        self.fs.meta.store.members.survey(SURVEY_PATIENCE);
        let mut status = Status::of(&self.fs, self.scrubber.is_repairing())?;
        (status.pid, status.mount_point) = (Some(std::process::id()), self.mount_point.clone());
        Ok(status)
    }

    pub fn run(&self, job: Job, report: impl FnMut(Progress)) -> Result<Status> {
        let _running = self.jobs.read();
        let name = if matches!(job, Job::Scrub) { "scrub" } else { "repair" };
        let result = self.stop.check().map_err(Into::into).and_then(|()| match job {
            Job::Repair { scheme } => self.scrubber.repair(scheme, &self.stop, report),
            Job::Scrub => self.scrub(report),
        });
        ensure!(
            !self.stop.is_set(),
            "the {name} was interrupted; running it again goes on from here"
        );
        result.with_context(|| format!("cannot finish the {name}"))?;
        self.status()
    }

    /// What cannot be mended does not end a scrub. The status afterwards shows it.
    fn scrub(&self, mut report: impl FnMut(Progress)) -> crate::fs::Result<()> {
        let (meta, stop) = (&self.fs.meta, &self.stop);
        let complain = |error| log::warn!("cannot repair all that the scrub has found: {error}");
        meta.store.members.survey(meta.store.deadline());
        // Nobody else will see to the lost disks of a pool that is not mounted.
        if self.mount_point.is_none() && !meta.store.members.lost().is_empty() {
            self.scrubber.repair(Scheme::Cooperative, stop, &mut report).unwrap_or_else(complain);
        }
        self.verifier.scrub(stop, report, |report| {
            if meta.is_writable() {
                self.scrubber.mend(stop, report).unwrap_or_else(complain);
            }
        })
    }

    fn answer(&self, request: Request, mut channel: Channel) {
        let status = match request {
            Request::Status => self.status(),
            Request::Run(job) => {
                // The job goes on if its client leaves, or stops reading.
                let mut listening = true;
                self.run(job, |progress| {
                    listening = listening && channel.send(&Reply::Progress(progress)).is_ok();
                })
            }
            Request::Unmount => match self.fs.meta.sync() {
                Ok(()) => return self.add_watcher(channel),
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
        let synced = Reply::Synced { pid: std::process::id() };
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
