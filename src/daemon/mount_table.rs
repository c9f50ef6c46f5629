//! Finds and removes coopfs mounts, including those whose process is gone.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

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

pub struct Mount {
    /// As `major:minor`.
    pub device: String,
    pub target: PathBuf,
    pub source: PathBuf,
    is_ours: bool,
}

/// Those that hide others come later.
pub fn all() -> Result<Vec<Mount>> {
    Ok(parse(&std::fs::read("/proc/self/mountinfo").context("cannot list the mounts")?))
}

fn parse(table: &[u8]) -> Vec<Mount> {
    let mount = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (device, target) = (fields.nth(2)?, fields.nth(1)?);
        let mut rest = fields.skip_while(|field| *field != b"-");
        let (kind, source) = (rest.nth(1)?, rest.next()?);
        Some(Mount {
            device: String::from_utf8_lossy(device).into(),
            target: unescape(target),
            source: unescape(source),
            is_ours: kind.strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes()),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(mount).collect()
}

/// The directory of the pool that is mounted at `mount_point`, if one is.
pub fn pool_at(mount_point: &Path) -> Result<Option<PathBuf>> {
    Ok(find(all()?, mount_point))
}

fn find(mounts: Vec<Mount>, mount_point: &Path) -> Option<PathBuf> {
    let topmost = mounts.into_iter().rfind(|mount| mount.target == mount_point);
    topmost.filter(|mount| mount.is_ours).map(|mount| mount.source)
}

/// The kernel writes a space, a tab, a newline or a backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\').and_then(|d| str::from_utf8(d).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

pub fn is_dead(mount_point: &Path) -> bool {
    rustix::fs::statvfs(mount_point).err() == Some(Errno::NOTCONN)
}

/// A program that looks at every mount, as `df` does, keeps each busy for a moment.
pub fn unmount(mount_point: &Path) -> Result<()> {
    let started = Instant::now();
    loop {
        match unmount_with(mount_point, UnmountFlags::empty(), "-u")? {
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
    unmount_with(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH, "-uz").map(drop)
}

enum Outcome {
    Done,
    Busy,
}

fn unmount_with(at: &Path, flags: UnmountFlags, fusermount_flags: &str) -> Result<Outcome> {
    match rustix::mount::unmount(at, flags) {
        Err(Errno::BUSY) => return Ok(Outcome::Busy),
        Err(Errno::PERM) => {
            let mut command = super::process::fusermount();
            command.env("LC_ALL", "C").arg(fusermount_flags).arg("--").arg(at);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_topmost_mount_counts_and_escapes_are_undone() {
        let table = b"1 0 0:9 / /a\\134b rw shared:1 - fuse.coopfs /my\\040pool rw\n\
            2 0 0:8 / /c rw - fuse.coopfs /p rw\n3 2 0:7 / /c rw - tmpfs x rw\n";
        assert_eq!(find(parse(table), Path::new("/a\\b")), Some("/my pool".into()));
        assert_eq!(find(parse(table), Path::new("/c")), None);
        assert_eq!(find(parse(table), Path::new("/d")), None);
    }
}
