//! Small conveniences over the file API.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::disk::{DiskError, Result};

/// The names in `directory` that `parse` accepts, sorted.
pub fn list<T: Ord>(directory: &Path, parse: impl Fn(&str) -> Option<T>) -> Result<Vec<T>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        found.extend(entry?.file_name().to_str().and_then(&parse));
    }
    found.sort_unstable();
    Ok(found)
}

pub fn still_linked(file: &File) -> Result<()> {
    if file.metadata()?.nlink() == 0 { Err(DiskError::Missing) } else { Ok(()) }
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
