//! Unmounts a pool, and returns once all is durable: for `coopfs umount`, and for umount(8).

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, PidfdFlags};

use super::control::{ControlClient, ControlReply, ControlRequest};
use super::{busy, mount_table, requests};
use crate::admin::{PoolLock, Warn, coopfs_at, resolve_mount_point};
use crate::prelude::*;
use crate::sys::{Mount, escape_path, mounts};

/// For the daemon to notice that its last mount has gone.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(5);
/// For the commit of an unmount that must not depend on the daemon.
const FORCED_TIMEOUT: Duration = Duration::from_secs(10);
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

const STAYS: &str = "the last changes cannot be made durable, so the pool stays mounted; bring back \
                     its disks or make room on them, or give those changes up with `umount -f`";

/// What is to end.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// The daemon, so the pool must not be mounted anywhere else.
    Pool,
    /// This mount alone, as umount(8) has it.
    Mount,
}

/// A daemon that has committed, and will say when it ends.
struct Synced {
    client: ControlClient,
    pid: u32,
    /// Where it has mounted the pool itself, unless it is of version 1.
    mount_point: Option<String>,
}

fn find(mount_point: &Path) -> Result<Mount> {
    let mount_point = resolve_mount_point(mount_point)?;
    coopfs_at(&mount_point)?.with_context(|| {
        format!("no pool is mounted at {mount_point:?}; `findmnt -t fuse.coopfs` lists the mounts")
    })
}

/// `None` if the daemon cannot be reached.
fn sync(mount: &Mount, timeout: Option<Duration>) -> Result<Option<Synced>> {
    let Mount { source: pool, target, .. } = mount;
    let client =
        ControlClient::connect(pool).or_else(|_| ControlClient::connect_to_mount(pool, target));
    let Ok(mut client) = client else { return Ok(None) };
    client.send(&ControlRequest::Unmount)?;
    match client.receive(timeout)? {
        ControlReply::Synced { pid, mount_point } => Ok(Some(Synced { client, pid, mount_point })),
        other => requests::unexpected(&other),
    }
}

pub fn unmount_pool(mount_point: &Path, scope: Scope) -> Result<()> {
    let mount = find(mount_point)?;
    let at = &mount.target;
    // The mount of a process that was killed and cannot end would leave the question unanswered.
    if PoolLock::is_holder_killed(&mount.source) || mount_table::is_dead(at) {
        return mount_table::clear(at);
    }
    let Some(Synced { mut client, pid, mount_point }) = sync(&mount, None).context(STAYS)? else {
        // The mount itself can still be asked to commit.
        File::open(at).and_then(|root| root.sync_all()).context(STAYS)?;
        return mount_table::unmount(at, UnmountFlags::empty());
    };
    let others = busy::other_mounts(&mount);
    let is_bound = mount_point.is_some_and(|own| own != escape_path(at));
    if let Some(others) = others.as_ref().filter(|_| scope == Scope::Pool && !is_bound) {
        bail!("the pool is mounted elsewhere too; unmount it there first:\n  {others}");
    }
    // An overlay keeps the filesystem in use, but not the mount busy.
    let is_on_top =
        |it: &Mount| it.upper_directory.as_ref().is_some_and(|upper| upper.starts_with(at));
    if let Some(overlay) =
        mounts::here()?.into_iter().find(is_on_top).filter(|_| scope == Scope::Pool)
    {
        bail!("the overlay at {:?} writes to the pool; unmount that first", overlay.target);
    }
    let process = Pid::from_raw(pid.cast_signed());
    let process =
        process.and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    mount_table::unmount(at, UnmountFlags::empty())?;

    let is_stopping = others.is_none() && client.receive(Some(NOTICE_TIMEOUT)).is_ok();
    // A daemon that goes on must still commit what was changed just before the unmount.
    if !is_stopping && (sync(&mount, None)?.is_some() || others.is_some()) {
        if scope == Scope::Pool && others.is_none() {
            bail!("all is durable and {at:?} is unmounted, but {}", busy::explain_detached(pid));
        }
        return Ok(());
    }
    while !matches!(client.receive(None)?, ControlReply::Stopped) {}
    if let Some(process) = process {
        // It has let go of the pool, but cannot end while a call hangs in one of its disks.
        rustix::io::retry_on_intr(|| {
            rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_TIMEOUT))
        })?;
    }
    Ok(())
}

/// Commits if that can be done soon, and unmounts lazily or by force whether or not it could.
pub fn unmount_regardless(mount_point: &Path, flags: UnmountFlags, warn: Warn) -> Result<()> {
    let mount = find(mount_point)?;
    if let Err(error) = sync(&mount, Some(FORCED_TIMEOUT)) {
        warn(format!("the last changes may be lost: {error:#}"));
    }
    mount_table::unmount(&mount.target, flags)
}
