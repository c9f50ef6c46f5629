//! The rules for directories that are to become disks.

use std::fmt::Debug;
use std::fs;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

use super::{INDEX, LOCK, POOL_FILE};
use crate::prelude::*;

/// With no trailing slash. Looks at nothing, since a disk or a mount may hang.
pub fn absolute(path: impl AsRef<Path>) -> std::io::Result<PathBuf> {
    Ok(std::path::absolute(path)?.components().collect())
}

/// The canonical form of a directory whose parent exists, or is the `pool` about to be made.
pub fn resolve_directory(path: &Path, pool: Option<&Path>) -> Result<PathBuf> {
    let is_url = path.to_string_lossy().contains("://");
    ensure!(!is_url, "{path:?} must be a directory on this machine");
    let resolved = match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::NotFound => {
            ensure!(
                !path.is_symlink(),
                "{path:?} is a link to nothing; create what it names first"
            );
            let parent = resolve_directory(&Path::new(".").join(parent), None)?;
            let is_there = parent.is_dir() || Some(&*parent) == pool;
            ensure!(is_there, "{parent:?} does not exist; create it first");
            parent.join(name)
        }
        (result, ..) => result.with_context(|| format!("cannot use {path:?}"))?,
    };
    ensure!(resolved.to_str().is_some(), "{resolved:?} is not UTF-8; rename it");
    Ok(resolved)
}

/// Each disk needs a directory of its own, clear of the pool's files.
pub fn check_apart(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    let inode = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    for (a, b) in disks.iter().tuple_combinations() {
        let same = a == b || inode(a).is_some_and(|found| Some(found) == inode(b));
        ensure!(!same, "{b:?} is given twice; each disk needs a directory of its own");
        check_not_nested(a, b)?;
    }
    for disk in disks {
        ensure!(
            !pool.starts_with(disk),
            "the pool's directory must not be inside the disk {disk:?}; put it beside the disks"
        );
        let reserved = [INDEX, LOCK, POOL_FILE].iter().any(|n| disk.starts_with(pool.join(n)));
        ensure!(!reserved, "the pool needs the name {disk:?} for itself; choose another");
    }
    Ok(())
}

pub fn check_empty(directory: &Path, allowed: impl Fn(&Path) -> bool) -> Result<()> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries.with_context(|| format!("cannot use {directory:?}"))?,
    };
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name();
        if name != "lost+found" && !allowed(&entry.path()) {
            return Err(not_empty(directory, name));
        }
    }
    Ok(())
}

pub fn not_empty(place: impl Debug, entry: impl Debug) -> Error {
    anyhow!("{place:?} is not empty: it holds {entry:?}; choose an empty directory")
}

/// Looks at neither, since a disk may hang.
pub fn check_not_nested(a: &Path, b: &Path) -> Result<()> {
    if a.starts_with(b) || b.starts_with(a) {
        bail!("one of {a:?} and {b:?} is inside the other; each disk needs a directory of its own");
    }
    Ok(())
}
