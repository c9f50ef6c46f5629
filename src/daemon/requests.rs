//! What commands ask of a pool. Each goes to the process that has the pool, or opens it here.

use anyhow::{Result, bail, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{ControlClient, ControlReply, ControlRequest, Job, JobUpdate};
use super::service::{MountSettings, Service};
use crate::admin::{
    Failure, Inventory, Opened, Opening, PoolDir, PoolLock, Prompt, Status, open_pool,
    pool_directory,
};
use crate::crypto::Passphrase;
use crate::devices::DiskSettings;
use crate::error::PoolError;
use crate::fs::FsError;

use crate::prelude::*;
use crate::tasks::IsWaiting;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// For the disks of a pool that is not mounted. It still lets a sleeping one spin up.
const DISK_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether a process has the pool at this directory or mount point open, and answers.
pub fn is_served(path: &Path) -> bool {
    ControlClient::connect(&pool_directory(path)).is_ok()
}

pub fn pool_status(pool: &PoolDir, prompt: Prompt) -> Result<Status> {
    // The process that was reached may have been on its way out.
    let mut may_retry = true;
    loop {
        match lock_or_connect(pool.path())? {
            PoolAccess::Locked(lock) => return status_here(pool, &lock, pool.passphrase(prompt)?),
            PoolAccess::Served(client) => match ask_status(client) {
                Err(_) if std::mem::take(&mut may_retry) => {}
                result => return result,
            },
        }
    }
}

fn status_here(pool: &PoolDir, lock: &PoolLock, passphrase: Option<&Passphrase>) -> Result<Status> {
    let settings = DiskSettings { timeout: DISK_TIMEOUT, ..DiskSettings::OBSERVING };
    let Opened { file, corrections, devices, fs } = open_pool(
        pool.current_file(lock)?,
        Opening { passphrase, ..Opening::new(pool.path(), settings) },
    )?;
    let inventory = Inventory::new(file, corrections, DISK_TIMEOUT);
    let status = match fs {
        Ok(fs) => inventory
            .look_at_spares(fs.volume())
            .map_err(Into::into)
            .and_then(|_| Status::of(&fs, false)),
        Err(FsError::Pool(PoolError::Locked)) => Ok(Status::locked(&devices)),
        Err(error) => Err(error),
    };
    let status = status.map_err(anyhow::Error::from).or_else(|error| match Failure::of(&error) {
        Failure { unavailable: true, message } => Ok(Status::unavailable(&devices, Some(message))),
        _ => Err(error),
    });
    devices.release_all();
    let mut status = status?;
    inventory.describe(&mut status, &devices);
    inventory.find_moved(&mut status, &devices);
    Ok(status.with_advice())
}

pub(super) fn ask_status(mut client: ControlClient) -> Result<Status> {
    client.send(&ControlRequest::Status)?;
    match client.receive(Some(ANSWER_TIMEOUT))? {
        // A daemon of version 1 does not say whether the pool is writable.
        ControlReply::Status(status) => Ok(status.with_advice()),
        other => unexpected(&other),
    }
}

/// Returns the pool's status afterwards.
pub fn run_on_pool(pool: &PoolDir, job: Job, report: &dyn Fn(JobUpdate)) -> Result<Status> {
    let lock = match lock_or_connect(pool.path())? {
        PoolAccess::Locked(lock) => lock,
        PoolAccess::Served(mut client) => {
            client.send(&ControlRequest::Run(job))?;
            let interrupted = Arc::new(AtomicBool::new(false));
            let mut signals = Signals::new([SIGINT])?;
            let (flag, hang_up) = (interrupted.clone(), client.hang_up_later()?);
            std::thread::Builder::new().spawn(move || {
                signals.forever().next();
                flag.store(true, Ordering::SeqCst);
                hang_up();
            })?;
            loop {
                let reply = client.receive(None);
                ensure!(
                    !interrupted.load(Ordering::SeqCst),
                    "the pool's process goes on with this; `coopfs status --watch` follows it"
                );
                match reply? {
                    ControlReply::Progress(progress) => report(JobUpdate::Progress(progress)),
                    ControlReply::Warning(text) => report(JobUpdate::Warning(text)),
                    ControlReply::Status(status) => return Ok(*status),
                    other => return unexpected(&other),
                }
            }
        }
    };
    // Before the signals are caught, so that Ctrl-C ends the prompt.
    let passphrase = pool.passphrase(Prompt::Allowed)?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let service =
        Service::start(pool, lock, MountSettings::on_request(), passphrase, None, &Arc::default())?;
    let open = service.current().get();
    let stop = open.stop.clone();
    std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| stop.set()))?;
    let always: IsWaiting = Arc::new(|| true);
    let status = open.run(job, &always, report);
    service.close()?;
    Ok(Status { pid: None, writer: None, ..status? }.with_advice())
}

pub(super) fn unexpected<T>(reply: &ControlReply) -> Result<T> {
    bail!("the pool's process gave an unexpected answer: {}", serde_json::to_string(reply)?)
}

/// A process that holds the lock and does not answer is starting or stopping.
const LOCK_TIMEOUT: Duration = Duration::from_secs(120);
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);
const LOCK_POLL: Duration = Duration::from_millis(20);
/// The two ways to get at a pool.
pub enum PoolAccess {
    Locked(PoolLock),
    Served(ControlClient),
}

/// Locks the pool, or connects to the process that has.
pub fn lock_or_connect(pool: &Path) -> Result<PoolAccess> {
    let started = Instant::now();
    loop {
        if let Some(lock) = PoolLock::try_take(pool)? {
            return Ok(PoolAccess::Locked(lock));
        }
        // A killed process's socket still takes connections.
        if PoolLock::is_holder_killed(pool) {
            ensure!(
                started.elapsed() < EXIT_TIMEOUT,
                "process {} was killed, but keeps the pool locked while a call hangs in one of \
                     its disks; get that disk going again, or restart the machine",
                PoolLock::holder(pool)
            );
        } else if let Ok(client) = ControlClient::connect(pool) {
            return Ok(PoolAccess::Served(client));
        }
        if started.elapsed() > LOCK_TIMEOUT {
            bail!("process {} holds the pool and does not answer", PoolLock::holder(pool));
        }
        std::thread::sleep(LOCK_POLL);
    }
}
