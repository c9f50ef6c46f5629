//! Serves a mount from start to end.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fuser::{Config, MountOption, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::mount_table::{self, SUBTYPE};
use super::pool::{Lock, PoolDir, Reach};
use super::service::{Service, Timing};
use super::status::Status;
use super::{MountOptions, requests};
use crate::code::Code;
use crate::fuse::{self, Adapter, Kernel};

/// After a plain `umount`, the old process takes a moment to notice.
const HANDOVER: Duration = Duration::from_secs(2);
/// After a signal, how long programs that still have files open may go on using them.
const GRACE: Duration = Duration::from_secs(3);

pub struct MountRequest {
    pub mount_point: PathBuf,
    pub options: MountOptions,
    pub timing: Timing,
}

enum Event {
    Signal,
    Unmounted(std::io::Result<()>),
}

/// Calls `ready` once the mount works, and returns once it has ended and all is durable.
pub fn mount(pool: &PoolDir, request: MountRequest, ready: impl FnOnce(&Status)) -> Result<()> {
    let mount_point = mount_table::resolve(&request.mount_point)?;
    let lock = take_over(pool, &mount_point)?;
    check_mount_point(pool, &mount_point)?;
    std::env::set_current_dir("/")?;
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;

    let may_write = !request.options.is_read_only();
    let service = Service::start(pool, lock, may_write, request.timing, Some(&mount_point))?;
    let kernel = Kernel::default();
    let served = serve(pool, &service, &kernel, &mount_point, request.options, signals, ready);
    let closed = service.close();
    kernel.disconnect();
    closed.and(served).inspect(|()| log::info!("unmounted {mount_point:?}"))
}

fn serve(
    pool: &PoolDir,
    service: &Service,
    kernel: &Kernel,
    mount_point: &Path,
    options: MountOptions,
    mut signals: Signals,
    ready: impl FnOnce(&Status),
) -> Result<()> {
    let fs = &service.shared.fs;
    // The kernel follows these options only for writes.
    if options.flags.iter().any(|flag| [MountOption::Sync, MountOption::DirSync].contains(flag)) {
        fs.sync_each_change();
    }
    let mut config = Config::default();
    config.mount_options = options.flags;
    config.mount_options.extend([
        // This is how `umount` finds the pool.
        MountOption::FSName(pool.path().to_string_lossy().into_owned()),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ]);
    (config.acl, config.n_threads) = (options.users, Some(fuse::THREADS));
    let status = service.shared.status()?;
    let mut session = Session::new(Adapter::new(fs.clone(), kernel)?, mount_point, &config)
        .with_context(|| format!("cannot mount at {mount_point:?} (this needs /dev/fuse, and fusermount3 unless you are root)"))?;
    kernel.connect(&session)?;
    let mut unmounter = session.unmount_callable();

    let (ended, events) = crossbeam_channel::bounded(2);
    let signalled = ended.clone();
    thread::Builder::new().spawn(move || ended.send(Event::Unmounted(session.run())))?;
    // The handlers stay in place, so that a second signal cannot cut the last commit short.
    thread::Builder::new().spawn(move || {
        signals.forever().take(1).for_each(|_| drop(signalled.send(Event::Signal)));
        signals.forever().for_each(drop);
    })?;
    log::info!("mounted at {mount_point:?}, with the {} kernel", Code::kernel_name());
    log::logger().flush();
    ready(&status);

    match events.recv()? {
        Event::Unmounted(result) => result.context("the FUSE session failed"),
        Event::Signal => {
            unmounter.unmount().with_context(|| format!("cannot unmount {mount_point:?}"))?;
            if events.recv_timeout(GRACE).is_err() {
                log::warn!("files are still open; their programs will get errors");
            }
            Ok(())
        }
    }
}

fn take_over(pool: &PoolDir, mount_point: &Path) -> Result<Lock> {
    let started = Instant::now();
    loop {
        if Lock::is_holder_killed(pool.path())
            && mount_table::pool_at(mount_point)?.is_some_and(|other| other == pool.path())
        {
            mount_table::clear(mount_point)?;
        }
        let client = match pool.reach()? {
            Reach::Locked(lock) => return Ok(lock),
            Reach::Served(client) => client,
        };
        if started.elapsed() > HANDOVER {
            let Status { pid, mount_point, .. } = requests::ask_status(client)?;
            let what = mount_point.map_or("is repairing or scrubbing it".into(), |at| {
                format!("has it mounted at {at:?}")
            });
            bail!("the pool is in use: process {} {what}", pid.unwrap_or_default());
        }
        thread::sleep(HANDOVER / 20);
    }
}

fn check_mount_point(pool: &PoolDir, mount_point: &Path) -> Result<()> {
    if let Some(other) = mount_table::pool_at(mount_point)? {
        ensure!(
            mount_table::is_dead(mount_point),
            "{other:?} is already mounted at {mount_point:?}"
        );
        mount_table::clear(mount_point)?;
    }
    ensure!(mount_point.is_dir(), "the mount point {mount_point:?} is not a directory");
    for path in pool.disk_paths().chain([pool.path().join(super::pool::INDEX)]) {
        // The daemon would wait on itself to reach its own files.
        let overlaps = path.starts_with(mount_point) || mount_point.starts_with(&path);
        ensure!(!overlaps, "the mount point {mount_point:?} overlaps {path:?}; choose another");
    }
    Ok(())
}
