//! An open pool with its background workers and its control socket.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::{Mutex, RwLock};

use super::Failure;
use super::control::{Channel, Reply, Request, Server};
use super::pool::{Lock, PoolDir};
use super::status::{Status, escape};
use crate::fs::Fs;
use crate::maintenance::{Progress, Scrubber, Stop, Workers};
use crate::meta::Access;
use crate::store::Scheme;

/// How long a status waits for a fresh look at the disks.
const SURVEY_PATIENCE: Duration = Duration::from_secs(1);
const MAX_WATCHERS: usize = 32;

pub struct Service {
    pub shared: Arc<Shared>,
    server: Server,
    workers: Workers,
    lock: Lock,
}

/// What requests need.
pub struct Shared {
    pub fs: Arc<Fs>,
    /// Interrupts requested repairs.
    pub stop: Stop,
    scrubber: Arc<Scrubber>,
    mount_point: Option<String>,
    /// Read-locked by each requested repair, so that closing can wait for them.
    repairs: RwLock<()>,
    /// Clients that wait for the end of the mount.
    watchers: Mutex<Vec<Channel>>,
}

impl Service {
    pub fn start(
        pool: &PoolDir,
        lock: Lock,
        access: Access,
        mount_point: Option<&Path>,
    ) -> Result<Self> {
        let store = pool.open_store(&lock)?;
        let fs =
            pool.open_fs(&store, access).context("cannot open the pool; see `coopfs status`")?;
        abort_on_panic();
        // Now, so that a pool that can be written is so from the first request on.
        if let Err(error) = fs.meta.heal() {
            log::warn!("cannot start writing yet: {error}");
        }
        let scrubber = Arc::new(Scrubber::new(fs.clone()));
        let workers = Workers::start(&fs, &scrubber)?;
        let mount_point = mount_point.map(|path| escape(path.as_os_str().as_bytes()));
        let (stop, repairs, watchers) = Default::default();
        let shared = Arc::new(Shared { fs, stop, scrubber, mount_point, repairs, watchers });
        let serving = shared.clone();
        let server =
            Server::start(pool.path(), move |request, channel| serving.answer(request, channel));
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
        drop(shared.repairs.write());
        // The commit may have to wait for the scrubber to recreate disks.
        shared.fs.refuse_changes();
        if let Err(error) = shared.fs.sync() {
            log::warn!("cannot commit yet: {error}");
        }
        drop(workers);
        let result = shared.fs.close().context("the last changes could not be made durable");
        if let Err(error) = shared.fs.meta.flush_index() {
            log::warn!("{error}");
        }
        shared.tell_watchers(&match &result {
            Ok(()) => Reply::Stopped,
            Err(error) => Reply::Failed(Failure::of(error)),
        });
        // The index and the disks have locks of their own, which may last until this process ends.
        // Whoever gets the pool next must find them free.
        std::mem::forget(lock);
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

    pub fn repair(&self, scheme: Scheme, report: impl FnMut(Progress)) -> Result<Status> {
        let _repairing = self.repairs.read();
        let interrupted = "the repair was interrupted; running it again goes on from here";
        ensure!(!self.stop.is_set(), interrupted);
        self.scrubber.repair(scheme, &self.stop, report).context("cannot finish the repair")?;
        ensure!(!self.stop.is_set(), interrupted);
        self.status()
    }

    fn answer(&self, request: Request, mut channel: Channel) {
        let status = match request {
            Request::Status => self.status(),
            Request::Repair { scheme } => {
                // The repair goes on if its client leaves, or stops reading.
                let mut listening = true;
                self.repair(scheme, |progress| {
                    listening = listening && channel.send(&Reply::Progress(progress)).is_ok();
                })
            }
            Request::Unmount => match self.fs.sync() {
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
        log::error!("stopping on a bug: {panic}");
        report(panic);
        std::process::abort();
    }));
}
