//! What commands ask of a pool. Each goes to the process that has the pool, or opens it here.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{Client, Reply, Request};
use super::open::{Opened, open};
use super::pool::{Lock, PoolDir, Reach};
use super::replace::Inventory;
use super::service::{Policy, Service};
use super::status::Status;
use super::{Failure, Job, News};
use crate::maintenance::IsWaiting;
use crate::meta::Access;
use crate::store::Settings;

const ANSWER_PATIENCE: Duration = Duration::from_secs(30);
/// For the disks of a pool that is not mounted. It still lets a sleeping one spin up.
const DISK_PATIENCE: Duration = Duration::from_secs(10);

pub fn status(pool: &PoolDir) -> Result<Status> {
    // The process that was reached may have been on its way out.
    let mut may_retry = true;
    loop {
        match pool.reach()? {
            Reach::Locked(lock) => return status_here(pool, &lock),
            Reach::Served(client) => match ask_status(client) {
                Err(_) if std::mem::take(&mut may_retry) => {}
                result => return result,
            },
        }
    }
}

fn status_here(pool: &PoolDir, lock: &Lock) -> Result<Status> {
    let settings = Settings { deadline: DISK_PATIENCE, ..Settings::READING };
    let Opened { file, corrections, store, fs } = open(pool, lock, settings, Access::ReadOnly)?;
    let inventory = Inventory::new(pool.path(), file, corrections, DISK_PATIENCE);
    let status = fs.and_then(|fs| {
        inventory.look_at_spares(&fs.meta)?;
        Status::of(&fs, false)
    });
    let status = status.map_err(anyhow::Error::from).or_else(|error| match Failure::of(&error) {
        Failure { unavailable: true, message } => Ok(Status::unavailable(&store, Some(message))),
        _ => Err(error),
    });
    store.members.release_all();
    let mut status = status?;
    inventory.describe(&mut status, &store);
    inventory.find_moved(&mut status, &store);
    Ok(status.concluded())
}

pub(super) fn ask_status(mut client: Client) -> Result<Status> {
    client.send(&Request::Status)?;
    match client.receive(Some(ANSWER_PATIENCE))? {
        // A daemon of version 1 does not say whether the pool is writable.
        Reply::Status(status) => Ok(status.concluded()),
        other => unexpected(&other),
    }
}

/// Returns the pool's status afterwards.
pub fn run(pool: &PoolDir, job: Job, mut report: impl FnMut(News)) -> Result<Status> {
    let lock = match pool.reach()? {
        Reach::Locked(lock) => lock,
        Reach::Served(mut client) => {
            client.send(&Request::Run(job))?;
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
                    Reply::Progress(progress) => report(News::Progress(progress)),
                    Reply::Warning(text) => report(News::Warning(text)),
                    Reply::Status(status) => return Ok(*status),
                    other => return unexpected(&other),
                }
            }
        }
    };
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let service = Service::start(pool, lock, Policy::on_request(), None, &Arc::default())?;
    let stop = service.shared.stop.clone();
    std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| stop.set()))?;
    let always: IsWaiting = Arc::new(|| true);
    let status = service.shared.run(job, &always, report);
    service.close()?;
    Ok(Status { pid: None, ..status? }.concluded())
}

fn unexpected<T>(reply: &Reply) -> Result<T> {
    bail!("the pool's process gave an unexpected answer: {reply:?}")
}
