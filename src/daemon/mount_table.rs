//! Finds and removes coopfs mounts, including those whose process is gone.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::sys::mounts::{self, Mount};

pub const SUBTYPE: &str = "coopfs";
const CONNECTIONS: &str = "/sys/fs/fuse/connections";
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

/// The canonical path of a mount point, found without asking the filesystem mounted there.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    // A trailing slash would make the kernel look inside.
    let plain = super::directories::absolute(path)?;
    let resolved =
        plain.canonicalize().or_else(|error| match (plain.parent(), plain.file_name()) {
            (Some(parent), Some(name)) if error.kind() == io::ErrorKind::NotConnected => {
                Ok(parent.canonicalize()?.join(name))
            }
            _ => Err(error),
        });
    resolved.with_context(|| format!("the mount point {path:?} must be a directory that exists"))
}

pub fn is_coopfs(mount: &Mount) -> bool {
    mount.kind.strip_prefix("fuse.") == Some(SUBTYPE)
}

/// The topmost mount there, if it is a pool's.
pub fn coopfs_at(mount_point: &Path) -> Result<Option<Mount>> {
    Ok(mounts::at(mount_point).context("cannot list the mounts")?.filter(is_coopfs))
}

/// The directory of the pool that is mounted at `mount_point`, if one is.
pub fn pool_at(mount_point: &Path) -> Result<Option<PathBuf>> {
    Ok(coopfs_at(mount_point)?.map(|mount| mount.source))
}

pub fn is_dead(mount_point: &Path) -> bool {
    rustix::fs::statvfs(mount_point).err() == Some(Errno::NOTCONN)
}

/// A program that looks at every mount, as `df` does, keeps each busy for a moment.
pub fn unmount(mount_point: &Path, flags: UnmountFlags) -> Result<()> {
    let started = Instant::now();
    loop {
        match unmount_with(mount_point, flags)? {
            Outcome::Done => return Ok(()),
            Outcome::Busy if started.elapsed() >= BUSY_PATIENCE => {
                bail!(super::busy::explain(mount_point))
            }
            Outcome::Busy => std::thread::sleep(BUSY_PATIENCE / 20),
        }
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
    unmount_with(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH).map(drop)
}

enum Outcome {
    Done,
    Busy,
}

fn unmount_with(at: &Path, flags: UnmountFlags) -> Result<Outcome> {
    match rustix::mount::unmount(at, flags) {
        Err(Errno::BUSY) => return Ok(Outcome::Busy),
        Err(Errno::PERM) => {
            let mut command = super::process::fusermount();
            let how = if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" };
            command.env("LC_ALL", "C").arg(how).arg("--").arg(at);
            let output = command.output().context("cannot run fusermount3; install fuse3")?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            if complaint.trim().ends_with("resource busy") {
                return Ok(Outcome::Busy);
            }
            ensure!(output.status.success(), "{}", complaint.trim());
        }
        result => result.with_context(|| format!("cannot unmount {at:?}"))?,
    }
    Ok(Outcome::Done)
}
