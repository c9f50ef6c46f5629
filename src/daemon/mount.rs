//! Serves a mount from start to end.

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use fuser::{Config, MountOption, Session, SessionACL};
use rustix::thread::{CapabilitySet, capabilities};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::election::Election;
use super::etcd::EtcdCluster;
use super::mount_options::MountOptions;
use super::requests::{self, PoolAccess, lock_or_connect};
use super::roles::Roles;
use super::service::{CurrentPool, Frontend, MountSettings, Service};
use super::{busy, mount_table};
use crate::admin::{
    AlertCommand, Exporter, INDEX, Monitor, PoolDir, PoolLock, SUBTYPE, Status, coopfs_at, pool_at,
    resolve_mount_point, wait_for_disks,
};
use crate::code::Code;
use crate::crypto::Passphrase;
use crate::devices::DiskAccess;
use crate::fuse::{self, FuseAdapter};
use crate::prelude::*;
use crate::sys::{Mount, as_self, environment, escape_path, mounts};
use crate::tasks::Stop;

/// After a plain `umount`, the old process takes a moment to notice.
const HANDOVER: Duration = Duration::from_secs(2);
/// After a signal, how long programs that still have files open may go on using them.
const GRACE: Duration = Duration::from_secs(3);

pub struct MountRequest {
    pub mount_point: PathBuf,
    pub options: MountOptions,
    pub settings: MountSettings,
    /// It is forgotten once the pool is open.
    pub passphrase: Option<Passphrase>,
    pub alert: Option<AlertCommand>,
    /// The address at which to serve the metrics.
    pub metrics: Option<String>,
    /// How long to wait for disks that are not there yet.
    pub wait: Duration,
    /// Whether systemd may be waiting for this process.
    pub is_supervised: bool,
    /// How often it looks for the writer's commits while it follows.
    pub poll_interval: Duration,
    /// Where it stands for election as the writer.
    pub etcd: Option<EtcdCluster>,
}

enum MountEvent {
    Signal,
    Unmounted(std::io::Result<()>),
}

/// Calls `ready` once the mount works, and returns once it has ended and all is durable.
pub fn mount_pool(pool: &PoolDir, request: MountRequest, ready: impl Fn(&Status)) -> Result<()> {
    let MountRequest {
        mount_point,
        options,
        settings,
        passphrase,
        alert,
        metrics,
        wait,
        is_supervised,
        poll_interval,
        etcd,
    } = request;
    let is_shared = settings.access == DiskAccess::Observe;
    let mount_point = as_self(|| resolve_mount_point(&mount_point))?;
    let lock = take_over(pool, &mount_point)?;
    as_self(|| check_mount_point(pool, &mount_point))?;
    wait_for_disks(&pool.current_file(&lock)?, wait)?;
    log::info!("opening the pool, with the {} kernel", Code::kernel_name());
    let exporter = metrics.as_deref().map(Exporter::bind).transpose()?;
    std::env::set_current_dir("/")?;
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;

    let monitor = Arc::new(Monitor::new(alert, is_supervised)?);
    let started =
        Service::start(pool, lock, settings, passphrase.as_ref(), Some(&mount_point), &monitor);
    drop(passphrase);
    let mut service = started.inspect_err(|_| monitor.finish_alerts())?;
    let (frontend, current) = (service.frontend.clone(), service.current().clone());
    current.get().set_mode(options.mode());
    let measured = current.clone();
    let exported = exporter
        .map_or(Ok(()), |to| to.serve(Arc::new(move || measured.with(|open| open.metrics()))));
    let ready = |status: &Status| {
        ready(status);
        monitor.notify(&[NotifyState::Ready, NotifyState::Status(&status.verdict())]);
    };
    let mut roles = None;
    let served = exported.map_err(Into::into).and_then(|()| {
        let election = etcd.map(|cluster| Election::join(cluster, pool.id())).transpose()?;
        roles =
            is_shared.then(|| Roles::begin(&mut service, poll_interval, election)).transpose()?;
        let stop = Stop::default();
        thread::scope(|scope| {
            if let Some(roles) = &mut roles {
                thread::Builder::new()
                    .name("roles".into())
                    .spawn_scoped(scope, || roles.run(&mut service, &stop))?;
            }
            let served = serve(pool, (&frontend, &current), &mount_point, options, signals, ready);
            stop.set();
            served
        })
    });
    monitor.notify(&[NotifyState::Stopping]);
    let closed = service.close();
    // The next writer finds the disks free.
    drop(roles);
    frontend.kernel.disconnect();
    monitor.finish_alerts();
    closed.and(served).inspect(|()| log::info!("unmounted {mount_point:?}"))
}

fn serve(
    pool: &PoolDir,
    (frontend, current): (&Frontend, &CurrentPool),
    mount_point: &Path,
    options: MountOptions,
    mut signals: Signals,
    ready: impl FnOnce(&Status),
) -> Result<()> {
    let Frontend { served, kernel, mode, stats, .. } = frontend;
    let mut config = Config::default();
    config.mount_options = options.fuse_flags();
    config.mount_options.extend([
        // This is how `umount` finds the pool.
        MountOption::FSName(pool.path().to_string_lossy().into_owned()),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
        MountOption::DefaultPermissions,
    ]);
    (config.acl, config.n_threads) = (options.users, Some(fuse::THREADS));
    let status = current.with(|open| open.status())?;
    let adapter =
        FuseAdapter::new(served.clone(), kernel, mode.clone(), options.xattrs, stats.clone())?;
    let mut session = as_self(|| {
        let explain = |error: io::Error| {
            explain_refusal(mount_point, config.acl).map_or(anyhow!(error), Error::msg)
        };
        Session::new(adapter, mount_point, &config).map_err(explain)
    })
    .with_context(|| format!("cannot mount at {mount_point:?}"))?;
    kernel.connect(&session)?;
    let mut unmounter = session.unmount_callable();
    let device_there = || Some(coopfs_at(mount_point).ok()??.device);
    let own_device = device_there();

    let (ended, events) = crossbeam_channel::bounded(2);
    let signalled = ended.clone();
    thread::Builder::new().spawn(move || ended.send(MountEvent::Unmounted(session.run())))?;
    // The handlers stay in place, so that a second signal cannot cut the last commit short.
    thread::Builder::new().spawn(move || {
        signals.forever().take(1).for_each(|_| drop(signalled.send(MountEvent::Signal)));
        signals.forever().for_each(drop);
    })?;
    log::info!("mounted at {mount_point:?}");
    ready(&status);

    match events.recv()? {
        MountEvent::Unmounted(result) => result.context("the FUSE session failed"),
        MountEvent::Signal => {
            // After `umount -l`, whatever is at that path is someone else's.
            if own_device.is_some() && device_there() == own_device {
                as_self(|| unmounter.unmount())
                    .with_context(|| format!("cannot unmount {mount_point:?}"))?;
            }
            if events.recv_timeout(GRACE).is_err() {
                log::warn!("files are still open; their programs will get errors");
            }
            Ok(())
        }
    }
}

/// Which of its needs a mount lacks, if any.
fn explain_refusal(mount_point: &Path, users: SessionACL) -> Option<String> {
    const DEVICE: &str = "/dev/fuse";
    match File::options().read(true).write(true).open(DEVICE) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Some(format!(
                "there is no {DEVICE}; run `modprobe fuse`, or give the container that device"
            ));
        }
        Err(error) => return Some(format!("this user cannot open {DEVICE}: {error}")),
        Ok(_) => {}
    }
    let lets_others_in = || {
        let conf = std::fs::read_to_string("/etc/fuse.conf").unwrap_or_default();
        conf.lines().any(|line| line.trim() == "user_allow_other")
    };
    Some(String::from(if rustix::process::geteuid().is_root() {
        let may_mount = capabilities(None).ok()?.effective.contains(CapabilitySet::SYS_ADMIN);
        (!may_mount)
            .then_some("this process lacks CAP_SYS_ADMIN; in a container, add that capability")?
    } else if environment::fusermount().arg("--version").output().is_err() {
        "a user other than root needs the program fusermount3; install fuse3"
    } else if rustix::fs::access(mount_point, rustix::fs::Access::WRITE_OK).is_err() {
        "this user may not write to the mount point; choose a directory of your own"
    } else if users != SessionACL::Owner && !lets_others_in() {
        "allow_other and allow_root need the line user_allow_other in /etc/fuse.conf"
    } else {
        return None;
    }))
}

fn take_over(pool: &PoolDir, mount_point: &Path) -> Result<PoolLock> {
    let started = Instant::now();
    loop {
        if PoolLock::is_holder_killed(pool.path())
            && pool_at(mount_point)?.is_some_and(|other| other == pool.path())
        {
            as_self(|| mount_table::clear(mount_point))?;
        }
        let client = match lock_or_connect(pool.path())? {
            PoolAccess::Locked(lock) => return Ok(lock),
            PoolAccess::Served(client) => client,
        };
        if started.elapsed() > HANDOVER {
            let Status { pid, mount_point, .. } = requests::ask_status(client)?;
            let (pid, own) = (pid.unwrap_or_default(), mount_point);
            bail!("the pool is in use: {}", explain_holder(pool.path(), pid, own));
        }
        thread::sleep(HANDOVER / 20);
    }
}

fn explain_holder(pool: &Path, pid: u32, mount_point: Option<String>) -> String {
    let Some(at) = mount_point else {
        return format!("process {pid} is working on it; wait for it, or stop it");
    };
    let is_own = |mount: &Mount| mount.source == pool && escape_path(&mount.target) == at;
    if mounts::here().is_ok_and(|mounts| mounts.iter().any(is_own)) {
        return format!("process {pid} has it mounted at {at:?}; unmount that first");
    }
    match busy::mounts_of(pool) {
        Some(list) => format!("process {pid} has it mounted; unmount it there first:\n  {list}"),
        None => format!("{at:?} is unmounted, but {}", busy::explain_detached(pid)),
    }
}

fn check_mount_point(pool: &PoolDir, mount_point: &Path) -> Result<()> {
    if let Some(other) = pool_at(mount_point)? {
        ensure!(
            mount_table::is_dead(mount_point),
            "{other:?} is already mounted at {mount_point:?}; unmount it, or choose another"
        );
        mount_table::clear(mount_point)?;
    }
    ensure!(mount_point.is_dir(), "the mount point {mount_point:?} is not a directory; choose one");
    for path in pool.disk_paths().chain([pool.path().join(INDEX)]) {
        // The daemon would wait on itself to reach its own files.
        let overlaps = path.starts_with(mount_point) || mount_point.starts_with(&path);
        ensure!(!overlaps, "the mount point {mount_point:?} overlaps {path:?}; choose another");
    }
    Ok(())
}
