//! Removes coopfs mounts, including those whose process is gone.

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::busy;
use crate::admin::pool_at;
use crate::prelude::*;
use crate::sys::environment;

const CONNECTIONS: &str = "/sys/fs/fuse/connections";
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);

pub fn is_dead(mount_point: &Path) -> bool {
    rustix::fs::statvfs(mount_point).err() == Some(Errno::NOTCONN)
}

/// A program that looks at every mount, as `df` does, keeps each busy for a moment.
pub fn unmount(mount_point: &Path, flags: UnmountFlags) -> Result<()> {
    let started = Instant::now();
    loop {
        if try_unmount(mount_point, flags)? {
            return Ok(());
        }
        ensure!(started.elapsed() < BUSY_TIMEOUT, busy::explain(mount_point));
        thread::sleep(BUSY_TIMEOUT / 20);
    }
}

/// Removes the mount of a process that was killed, even while files are open. Its requests are
/// failed too: if one of its threads waits for mapped pages, only that lets it end.
pub fn clear(mount_point: &Path) -> Result<()> {
    let root = statx(CWD, mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
    // If someone else has just cleared it, that was the filesystem below.
    if pool_at(mount_point)?.is_none() {
        return Ok(());
    }
    // Forcing does the same, but is for root alone.
    if let Ok(root) = root {
        let _ = std::fs::write(format!("{CONNECTIONS}/{}/abort", root.stx_dev_minor), "1");
    }
    try_unmount(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH).map(drop)
}

/// Returns false if the mount is busy.
fn try_unmount(at: &Path, flags: UnmountFlags) -> Result<bool> {
    match rustix::mount::unmount(at, flags) {
        Err(Errno::BUSY) => return Ok(false),
        Err(Errno::PERM) => {
            let mut command = environment::fusermount();
            let how = if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" };
            command.env("LC_ALL", "C").arg(how).arg("--").arg(at);
            let output = command.output().context("cannot run fusermount3; install fuse3")?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            if complaint.trim().ends_with("resource busy") {
                return Ok(false);
            }
            ensure!(output.status.success(), "{}", complaint.trim());
        }
        result => result.with_context(|| format!("cannot unmount {at:?}"))?,
    }
    Ok(true)
}
