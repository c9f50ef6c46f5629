//! Makes a new pool. Every path is checked before anything is written.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use uuid::Uuid;

use super::pool::{INDEX, LOCK, Lock};
use super::pool_file::{self, DiskEntry, PoolFile};
use crate::code::Geometry;
use crate::disk::{self, FORMAT_VERSION, LABEL_NAME, PoolId};
use crate::fs::{Fs, Owner};
use crate::meta::{Access, Meta};
use crate::store::Settings;

pub enum Disks {
    /// Directories inside the pool's, for trying coopfs out.
    Simulated,
    At(Vec<PathBuf>),
}

pub fn format(pool: &Path, disks: Disks, geometry: Geometry) -> Result<()> {
    let pool = resolve(pool, None)?;
    let disks: Vec<PathBuf> = match disks {
        Disks::Simulated => {
            (0..geometry.n()).map(|slot| pool.join(format!("disk{slot}"))).collect()
        }
        Disks::At(paths) => paths,
    };
    let disks: Vec<PathBuf> = disks.iter().map(|path| resolve(path, Some(&pool))).try_collect()?;
    check(&pool, &disks)?;

    let (id, mut made) = (PoolId(Uuid::new_v4()), Vec::new());
    let result = [&pool].into_iter().chain(&disks).try_for_each(|path| {
        if !path.exists() {
            fs::create_dir(path).with_context(|| format!("cannot create {path:?}"))?;
            made.push(path);
        }
        Ok(())
    });
    let result = result.and_then(|()| {
        let _lock = Lock::try_take(&pool)?.context("another process is using the directory")?;
        ensure!(!pool.join(pool_file::NAME).exists(), "{pool:?} is already a pool");
        let created = create(&pool, &disks, id, geometry);
        if created.is_err() {
            disks.iter().for_each(|root| disk::erase(root, id));
            let _ = fs::remove_dir_all(pool.join(INDEX));
            let _ = fs::remove_file(pool.join(LOCK));
        }
        created
    });
    if result.is_err() {
        made.iter().rev().for_each(|path| drop(fs::remove_dir(path)));
    }
    result
}

fn create(pool: &Path, disks: &[PathBuf], id: PoolId, geometry: Geometry) -> Result<()> {
    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    let file = PoolFile {
        version: FORMAT_VERSION,
        id,
        geometry,
        disks: disks.iter().map(|disk| DiskEntry::of(pool, disk)).try_collect()?,
    };

    let store = file.open_store(pool, &pool.join(LOCK), Settings::WRITING)?;
    Meta::format(&store)?;
    let access = Access::ReadWrite { repair_delay: None };
    let meta = Meta::open(store, Some(&pool.join(INDEX)), access)?;
    super::layout::record(&meta, &file.disks)?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    Fs::format(&meta, Owner { uid, gid })?;
    // Last, so that half a pool is not a pool.
    file.write(pool)
}

/// The canonical form of a directory whose parent exists, or is the `pool` about to be made.
pub(super) fn resolve(path: &Path, pool: Option<&Path>) -> Result<PathBuf> {
    ensure!(!path.to_string_lossy().contains("://"), "{path:?}: remote disks are not supported");
    let resolved = match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::NotFound => {
            ensure!(!path.is_symlink(), "{path:?} is a link to nothing");
            let parent = resolve(&Path::new(".").join(parent), None)?;
            ensure!(
                parent.is_dir() || Some(&*parent) == pool,
                "{parent:?} does not exist; create it first"
            );
            parent.join(name)
        }
        (result, ..) => result.with_context(|| format!("cannot use {path:?}"))?,
    };
    ensure!(resolved.to_str().is_some(), "{resolved:?} is not UTF-8");
    Ok(resolved)
}

fn check(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    ensure!(!pool.join(pool_file::NAME).exists(), "{pool:?} is already a pool");
    check_apart(pool, disks)?;
    for disk in disks {
        ensure!(
            !disk.join(LABEL_NAME).exists(),
            "{disk:?} is already a disk of a pool; `coopfs recover` remakes a pool from its disks"
        );
        check_empty(disk, |_| false)?;
    }
    check_empty(pool, |entry| disks.iter().any(|disk| disk.starts_with(entry)))
}

/// Each disk needs a directory of its own, clear of the pool's files.
pub(super) fn check_apart(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    let inode = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    for (a, b) in disks.iter().tuple_combinations() {
        let same = a == b || inode(a).is_some_and(|found| Some(found) == inode(b));
        ensure!(!same, "{b:?} is given twice; each disk needs a directory of its own");
        ensure!(
            !a.starts_with(b) && !b.starts_with(a),
            "one of {a:?} and {b:?} is inside the other"
        );
    }
    for disk in disks {
        ensure!(
            !pool.starts_with(disk),
            "the pool's directory must not be inside the disk {disk:?}"
        );
        let reserved =
            [INDEX, LOCK, pool_file::NAME].iter().any(|n| disk.starts_with(pool.join(n)));
        ensure!(!reserved, "the pool needs the name {disk:?} for itself");
    }
    Ok(())
}

pub(super) fn check_empty(directory: &Path, allowed: impl Fn(&Path) -> bool) -> Result<()> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries.with_context(|| format!("cannot use {directory:?}"))?,
    };
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name();
        if name != "lost+found" && !allowed(&entry.path()) {
            bail!("{directory:?} is not empty: it holds {name:?}; choose an empty directory");
        }
    }
    Ok(())
}
