//! Changes the options of a mount, for `mount -o remount`.

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;

use super::control::Job;
use super::mount_options::MountOptions;
use super::requests::run_on_pool;
use crate::admin::{PoolDir, Status, pool_at, resolve_mount_point};
use crate::prelude::*;
use crate::sys::as_self;

pub fn remount_pool(pool: &PoolDir, mount_point: &Path, options: &MountOptions) -> Result<Status> {
    let at = as_self(|| resolve_mount_point(mount_point))?;
    ensure!(pool_at(&at)?.as_deref() == Some(pool.path()), "the pool is not mounted at {at:?}");
    ensure!(
        as_self(|| rustix::process::geteuid().is_root()),
        "only root can remount; unmount the pool, and mount it again"
    );
    let tell_daemon = || run_on_pool(pool, Job::Remount(options.mode()), &drop);
    let tell_kernel =
        || match as_self(|| rustix::mount::mount_remount(&at, options.kernel_flags(), "")) {
            Err(Errno::BUSY) => bail!("files in {at:?} are open for writing; close them first"),
            result => result.with_context(|| format!("cannot remount {at:?}")),
        };
    // The daemon must take writes for as long as the kernel lets any through.
    match options.is_read_only() {
        true => tell_kernel().and_then(|()| tell_daemon().context("the mount is read-only now")),
        false => tell_daemon().and_then(|status| tell_kernel().map(|()| status)),
    }
}
