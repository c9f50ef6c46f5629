//! Finds the pool that is mounted at a path.

use anyhow::{Context, Result};

use super::{POOL_FILE, directories};
use crate::prelude::*;
use crate::sys::{Mount, mounts};

pub const SUBTYPE: &str = "coopfs";

/// The canonical path of a mount point, found without asking the filesystem mounted there.
pub fn resolve_mount_point(path: &Path) -> Result<PathBuf> {
    // A trailing slash would make the kernel look inside.
    let plain = directories::absolute(path)?;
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

/// The pool's directory, for a path that is either that or the pool's mount point.
pub fn pool_directory(path: &Path) -> PathBuf {
    resolve_mount_point(path).and_then(|at| pool_at(&at)).ok().flatten().unwrap_or(path.into())
}

/// The directory of the pool whose mount the path is in, unless the path is itself a pool's directory.
pub fn pool_around(path: &Path) -> Option<PathBuf> {
    let path = resolve_mount_point(path).ok()?;
    let mounts = mounts::here().ok()?.into_iter().filter(|mount| path.starts_with(&mount.target));
    let mount = mounts.max_by_key(|mount| mount.target.components().count()).filter(is_coopfs)?;
    (mount.target == path || !path.join(POOL_FILE).exists()).then_some(mount.source)
}

pub fn mounted_pools() -> Result<Vec<PathBuf>> {
    let mounts = mounts::here().context("cannot list the mounts")?;
    Ok(mounts.into_iter().filter(is_coopfs).map(|mount| mount.source).unique().collect())
}
