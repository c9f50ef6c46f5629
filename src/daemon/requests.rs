//! What commands ask of a pool. Each goes to the process that has the pool, or opens it here.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{Client, Reply, Request};
use super::pool::{Lock, PoolDir, Reach};
use super::replace::Inventory;
use super::service::{Policy, Service};
use super::status::Status;
use super::{Failure, Job, mount_table};
use crate::maintenance::Progress;
use crate::meta::Access;
use crate::store::Settings;

const ANSWER_PATIENCE: Duration = Duration::from_secs(30);
/// For the disks of a pool that is not mounted. It still lets a sleeping one spin up.
const DISK_PATIENCE: Duration = Duration::from_secs(10);
const EXIT_PATIENCE: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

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
    let file = pool.current_file(lock)?;
    let store =
        pool.open_store(&file, Settings { deadline: DISK_PATIENCE, ..Settings::READING })?;
    let inventory = Inventory::new(pool.path(), file, DISK_PATIENCE);
    let status = pool.open_fs(&store, Access::ReadOnly).and_then(|fs| {
        inventory.look_at_spares(fs.meta.per_disk()?.bytes);
        Status::of(&fs, false)
    });
    let status = status.map_err(anyhow::Error::from).or_else(|error| match Failure::of(&error) {
        Failure { unavailable: true, message } => Ok(Status::unavailable(&store, Some(message))),
        _ => Err(error),
    });
    store.members.release_all();
    let mut status = status?;
    inventory.describe(&mut status);
    Ok(status.with_advice())
}

pub(super) fn ask_status(mut client: Client) -> Result<Status> {
    client.send(&Request::Status)?;
    match client.receive(Some(ANSWER_PATIENCE))? {
        Reply::Status(status) => Ok(*status),
        other => unexpected(&other),
    }
}

/// Returns the pool's status afterwards.
pub fn run(pool: &PoolDir, job: Job, mut report: impl FnMut(Progress)) -> Result<Status> {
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
                    Reply::Progress(progress) => report(progress),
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
    let status = service.shared.run(job, report);
    service.close()?;
    Ok(Status { pid: None, ..status? }.with_advice())
}

/// Returns once all is durable and the daemon has gone.
pub fn unmount(mount_point: &Path) -> Result<()> {
    let mount_point = mount_table::resolve(mount_point)?;
    let pool = mount_table::pool_at(&mount_point)?;
    let pool = pool.with_context(|| {
        format!("no pool is mounted at {mount_point:?}; `findmnt -t fuse.coopfs` lists the mounts")
    })?;
    // The mount of a process that was killed and cannot end would leave the question unanswered.
    if Lock::is_holder_killed(&pool) || mount_table::is_dead(&mount_point) {
        return mount_table::clear(&mount_point);
    }
    let stays = "the last changes cannot be made durable, so the pool stays mounted; \
                 bring back its disks or make room on them, or give those changes up with \
                 umount(8)";
    let client = Client::connect(&pool).or_else(|_| Client::connect_to_mount(&pool, &mount_point));
    let Ok(mut client) = client else {
        // The mount itself can still be asked to commit.
        File::open(&mount_point).and_then(|root| root.sync_all()).context(stays)?;
        return mount_table::unmount(&mount_point);
    };
    client.send(&Request::Unmount)?;
    let pid = match client.receive(None).context(stays)? {
        Reply::Synced { pid } => Pid::from_raw(pid.cast_signed()),
        other => return unexpected(&other),
    };
    let process = pid.and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    mount_table::unmount(&mount_point)?;
    let elsewhere = "it is unmounted here, but the pool seems to be mounted elsewhere too";
    client.receive(Some(ANSWER_PATIENCE)).context(elsewhere)?;
    client.receive(None)?;
    if let Some(process) = process {
        // It has let go of the pool, but cannot end while a call hangs in one of its disks.
        rustix::io::retry_on_intr(|| {
            rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_PATIENCE))
        })?;
    }
    Ok(())
}

fn unexpected<T>(reply: &Reply) -> Result<T> {
    bail!("the pool's process gave an unexpected answer: {reply:?}")
}
