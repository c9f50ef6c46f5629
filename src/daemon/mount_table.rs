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
    let plain: PathBuf = std::path::absolute(path)?.components().collect();
    let resolved =
        plain.canonicalize().or_else(|error| match (plain.parent(), plain.file_name()) {
            (Some(parent), Some(name)) if error.kind() == io::ErrorKind::NotConnected => {
                Ok(parent.canonicalize()?.join(name))
            }
            _ => Err(error),
        });
    resolved.with_context(|| format!("cannot use the mount point {path:?}"))
}

/// The directory of the pool that is mounted at `mount_point`, if one is.
pub fn pool_at(mount_point: &Path) -> Result<Option<PathBuf>> {
    Ok(find(&std::fs::read("/proc/self/mounts").context("cannot list the mounts")?, mount_point))
}

fn find(table: &[u8], mount_point: &Path) -> Option<PathBuf> {
    let topmost = table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (source, target, kind) = (fields.next()?, fields.next()?, fields.next()?);
        (unescape(target) == mount_point).then_some((source, kind))
    });
    let ours = |(_, kind): &(_, &[u8])| kind.strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes());
    topmost.filter(ours).map(|(source, _)| unescape(source))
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
        match unmount_with(mount_point, UnmountFlags::empty(), "-u") {
            Err(_) if started.elapsed() < BUSY_PATIENCE => std::thread::sleep(BUSY_PATIENCE / 20),
            result => return result,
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
    unmount_with(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH, "-uz")
}

fn unmount_with(mount_point: &Path, flags: UnmountFlags, fusermount_flags: &str) -> Result<()> {
    match rustix::mount::unmount(mount_point, flags) {
        Err(Errno::BUSY) => {
            bail!("{mount_point:?} is busy: close the files open there, and leave it")
        }
        Err(Errno::PERM) => {
            let mut command = super::process::fusermount();
            command.arg(fusermount_flags).arg("--").arg(mount_point);
            let output = command.output().context("cannot run fusermount3; install fuse3")?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            Ok(())
        }
        result => result.with_context(|| format!("cannot unmount {mount_point:?}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_topmost_mount_counts_and_escapes_are_undone() {
        let table = b"/my\\040pool /a\\134b fuse.coopfs rw 0 0\n/p /c fuse.coopfs rw 0 0\nx /c tmpfs rw 0 0\n";
        assert_eq!(find(table, Path::new("/a\\b")), Some("/my pool".into()));
        assert_eq!(find(table, Path::new("/c")), None);
        assert_eq!(find(table, Path::new("/d")), None);
    }
}
