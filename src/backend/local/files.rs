//! Small conveniences over the file API.

use std::fs::{self, DirBuilder, OpenOptions};
use std::os::unix::fs::DirBuilderExt;

use procfs_core::{FromRead, Locks};
use rustix::fs::{AtFlags, StatxFlags, statx};

use crate::backend::error::{DiskError, LockHolder, Result};
use crate::prelude::*;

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
pub fn ignore_error(kind: ErrorKind, result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == kind => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Who holds the `flock` on a file.
pub fn lock_holder(file: &fs::Metadata) -> LockHolder {
    let wanted = (rustix::fs::major(file.dev()), rustix::fs::minor(file.dev()), file.ino());
    let locks = Locks::from_file("/proc/locks").map_or(Vec::new(), |locks| locks.0);
    let lock = locks.iter().find(|lock| (lock.devmaj, lock.devmin, lock.inode) == wanted);
    LockHolder(lock.and_then(|lock| lock.pid?.try_into().ok()).filter(|&pid| pid > 0))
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
