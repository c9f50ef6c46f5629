//! Small conveniences over the file API.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, StatxFlags, statx};

use crate::disk::{DiskError, Holder, Result};

/// The names in `directory` that `parse` accepts, sorted.
pub fn list<T: Ord>(directory: &Path, parse: impl Fn(&str) -> Option<T>) -> Result<Vec<T>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        found.extend(entry?.file_name().to_str().and_then(&parse));
    }
    found.sort_unstable();
    Ok(found)
}

/// Asks for no times, which would cost the next flush a write of the inode.
pub fn still_linked(file: &File) -> Result<()> {
    let found = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK).map_err(io::Error::from)?;
    if found.stx_nlink == 0 { Err(DiskError::Missing) } else { Ok(()) }
}

/// Whether the call did anything; an error of `kind` means that it did not need to.
pub fn allow(kind: ErrorKind, result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == kind => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Drops a file's clean pages from the kernel's cache. It is only advice, so it cannot fail.
pub fn uncache(path: &Path) {
    if let Ok(file) = File::open(path) {
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

/// Who holds the `flock` on a file.
pub fn lock_holder(file: &fs::Metadata) -> Holder {
    let (major, minor) = (rustix::fs::major(file.dev()), rustix::fs::minor(file.dev()));
    let wanted = format!("{major:02x}:{minor:02x}:{}", file.ino());
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let pid = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file == wanted => pid.parse().ok(),
        _ => None,
    };
    Holder(locks.lines().find_map(pid).filter(|&pid| pid > 0))
}

pub fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.write(true).mode(0o600);
    options
}

pub fn private_dir() -> DirBuilder {
    let mut builder = DirBuilder::new();
    builder.mode(0o700);
    builder
}
