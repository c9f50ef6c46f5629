//! An open pool with its background workers and its control socket.

mod controls;
mod frontend;
mod jobs;
mod open_pool;
mod settings;
mod snapshots;

use std::cell::OnceCell;

use anyhow::{Context, Result, anyhow, bail};

pub use frontend::Frontend;
use open_pool::OpenPool;
pub use settings::MountSettings;

use super::control::{ControlReply, ControlRequest, ControlServer};
use crate::admin::{
    Failure, Inventory, Monitor, Opened, Opening, PoolDir, PoolLock, Predecessor, Status,
    live_writer, open_pool,
};
use crate::crypto::Passphrase;
use crate::devices::{DeviceSet, DiskAccess, DiskSettings};
use crate::error::PoolError;
use crate::format::Writer;
use crate::fs::FsError;
use crate::fuse::Expiry;
use crate::kv::is_panic_contained;
use crate::prelude::*;
use crate::tasks::Runner;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub struct Service {
    pub frontend: Arc<Frontend>,
    current: CurrentPool,
    /// Where the lock, the index and the socket are.
    home: PathBuf,
    server: ControlServer,
    runner: Option<Runner>,
    monitor: Arc<Monitor>,
    lock: PoolLock,
}

/// The pool as it is open at each moment.
#[derive(Clone)]
pub struct CurrentPool(Arc<Mutex<Arc<OpenPool>>>);

impl CurrentPool {
    pub fn get(&self) -> Arc<OpenPool> {
        self.0.lock().clone()
    }

    /// For a short look, during which the pool is not opened anew.
    pub fn with<T>(&self, look: impl FnOnce(&OpenPool) -> T) -> T {
        let frontend = self.get().frontend.clone();
        let _entered = frontend.served.enter();
        look(&self.get())
    }
}

fn opening<'a>(home: &'a Path, settings: &MountSettings, access: DiskAccess) -> Opening<'a> {
    let disks = DiskSettings { timeout: settings.disk_timeout, access };
    Opening { repair_delay: settings.tasks.repair_delay, ..Opening::new(home, disks) }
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
        let open_once =
            || Self::open(pool, &lock, settings.clone(), passphrase, mount_point, monitor);
        let mut open = open_once()?;
        // The last writer of a bucket goes on until it is fenced, which this attempt has done.
        let volume = open.fs.volume();
        if open.may_write() && volume.devices().has_buckets() && !volume.quorum().is_active() {
            open.fs.volume().release();
            open = open_once()?;
        }
        let (frontend, runner) = (open.frontend.clone(), Some(open.start_tasks(monitor.clone())?));

        let current = CurrentPool(Arc::new(open.into()));
        let serving = current.clone();
        let handler = Arc::new(move |request, channel| match request {
            ControlRequest::Status => serving.with(|open| open.answer(request, channel)),
            _ => serving.get().answer(request, channel),
        });
        let server = ControlServer::start(pool.path(), mount_point, handler);
        let server = server.context("cannot open the control socket")?;
        Ok(Self {
            frontend,
            current,
            home: pool.path().into(),
            server,
            runner,
            monitor: monitor.clone(),
            lock,
        })
    }

    fn open(
        pool: &PoolDir,
        lock: &PoolLock,
        settings: MountSettings,
        passphrase: Option<&Passphrase>,
        mount_point: Option<&Path>,
        monitor: &Monitor,
    ) -> Result<Arc<OpenPool>> {
        let opening = Opening { passphrase, ..opening(pool.path(), &settings, settings.access) };
        let Opened { file, corrections, devices, fs } =
            open_pool(pool.current_file(lock)?, opening)?;
        // A follower's file may well be behind the writer's.
        let corrections = if devices.is_observer() { Vec::new() } else { corrections };
        let inventory = Inventory::new(file, corrections, settings.disk_timeout);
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
        check_unopposed(&devices, mount_point.is_some())?;
        abort_on_panic();
        devices.is_observer().then(|| fs.begin_following()).transpose()?;
        let frontend = Frontend::new(fs.clone(), mount_point);
        let open = OpenPool::new(fs, inventory, frontend, settings);
        open.may_write().then(|| open.begin_writing()).transpose()?;
        Ok(open)
    }

    pub fn current(&self) -> &CurrentPool {
        &self.current
    }

    /// Has a follower open the pool anew, to follow it again or to write. Requests are held up only once the disks
    /// have been claimed and the journal has been found.
    pub fn reopen(&mut self, access: DiskAccess) -> Result<()> {
        let (old, paused) = (self.current.get(), OnceCell::new());
        let pause = || _ = paused.get_or_init(|| old.frontend.served.pause());
        let predecessor = Some(Predecessor { volume: old.fs.volume(), pause: &pause });
        let open = |access| {
            let opening = Opening { predecessor, ..opening(&self.home, &old.settings, access) };
            let Opened { file, devices, fs, .. } =
                open_pool(old.replacer.inventory.file(), opening)?;
            let fs = fs.and_then(|fs| {
                devices.is_observer().then(|| fs.begin_following()).transpose()?;
                fs.succeed(&old.fs).map(|()| fs)
            });
            anyhow::Ok((file, fs.inspect_err(|_| devices.release_all())?))
        };
        let (mut opened, failed) = (open(access), Instant::now());
        // With the index given up, requests could only fail, so they wait as they would for a disk.
        while opened.is_err()
            && paused.get().is_some()
            && failed.elapsed() < old.settings.disk_timeout
        {
            thread::sleep(RETRY_INTERVAL);
            opened = open(DiskAccess::Observe);
        }
        let (file, fs) = opened?;
        if file.pool == self.home {
            file.write().unwrap_or_else(|error| log::warn!("{error:#}"));
        }
        let inventory = Inventory::new(file, Vec::new(), old.settings.disk_timeout);
        let new = OpenPool::new(fs.clone(), inventory, self.frontend.clone(), old.settings.clone());
        *self.current.0.lock() = new.clone();
        self.frontend.mode.set_expiry(if new.may_write() {
            Expiry::Elected
        } else {
            Expiry::At(Instant::now())
        });
        new.set_mode(self.frontend.mode.get());
        paused.into_inner().unwrap_or_else(|| old.frontend.served.pause()).fs = fs;

        old.stop.set();
        let begun = new.may_write().then(|| new.begin_writing()).transpose();
        self.runner = None;
        self.runner = Some(new.start_tasks(self.monitor.clone())?);
        begun.map(drop)
    }

    /// Makes the writer a follower, which shows the last commit until [`Self::reopen`]. It commits first if it can,
    /// and returns whether users' changes were lost instead.
    pub fn demote(&mut self) -> Result<bool> {
        let open = self.current.get();
        open.fs.admission().refuse_changes();
        drop(self.frontend.served.pause());
        open.end_jobs();
        if let Err(error) = open.fs.volume().hand_over() {
            log::warn!("cannot commit before following: {error}");
        }
        open.fs.volume().devices().only_observe();
        self.runner = None;

        let mut paused = self.frontend.served.pause();
        let lost = open.fs.begin_following()?;
        let has_lost = lost.is_some();
        paused.note_demotion(lost);
        self.frontend.mode.set_expiry(Expiry::At(Instant::now()));
        drop(paused);
        // No disk has failed by being taken over.
        open.fs.volume().devices().probe_all(DiskSettings::SHORT_TIMEOUT);
        open.fs.volume().devices().take_departures();
        open.fs.volume().assume_replicas();
        self.runner = Some(open.start_tasks(self.monitor.clone())?);
        Ok(has_lost)
    }

    /// Makes all durable, and tells those who wait for that how it went.
    pub fn close(self) -> Result<()> {
        let Self { frontend, current, server, runner, monitor, lock, .. } = self;
        let open = current.get();
        drop(server);
        frontend.tell_watchers(&ControlReply::Stopping);
        open.end_jobs();
        // The commit may have to wait for lost disks to be recreated.
        open.fs.admission().close();
        if !open.fs.volume().is_following()
            && let Err(error) = open.fs.volume().sync_own_changes()
        {
            log::warn!("cannot commit yet: {error}");
        }
        drop(runner);
        let _ = open.update_monitor(&monitor);
        let result = match frontend.mode.expiry() {
            Expiry::Alone => open.fs.close(),
            Expiry::Elected => open.fs.volume().hand_over().map_err(Into::into),
            Expiry::At(_) => Ok(()),
        };
        let result = result.map_err(|error| {
            open.fs
                .volume()
                .devices()
                .fenced_by()
                .map_or(error.into(), |_| anyhow!("another mount has taken the pool over"))
        });
        let result = result.context("the last changes could not be made durable");
        open.replacer.inventory.remember_commit_lsn(open.fs.volume());
        frontend.tell_watchers(&match &result {
            Ok(()) => ControlReply::Stopped,
            Err(error) => ControlReply::Failed(Failure::of(error)),
        });
        // Whoever gets the pool next must find the index and the disks free.
        open.fs.volume().release();
        drop(lock);
        result
    }
}

/// Disks without locks do not show whether their last writer is alive. A mount fences it, and a mere command must not.
fn check_unopposed(devices: &DeviceSet, is_mount: bool) -> Result<()> {
    let is_unlocked = devices.may_write() && devices.has_buckets();
    match live_writer(devices).filter(|it| is_unlocked && *it != Writer::this_process()) {
        Some(Writer { host, pid }) if is_mount => {
            log::warn!("taking the pool from process {pid} on {host}")
        }
        Some(Writer { host, pid }) => {
            bail!(
                "the pool is in use: process {pid} on {host:?} writes it; run this there, or if that has died, mount the pool first"
            )
        }
        None => {}
    }
    Ok(())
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
