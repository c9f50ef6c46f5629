//! Makes a new pool. Every path is checked before anything is written.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use uuid::Uuid;

use super::devices;
use super::directories::{check_apart, check_empty, resolve};
use super::pool::{INDEX, LOCK, Lock};
use super::pool_file::{self, DiskEntry, PoolFile};
use crate::code::Geometry;
use crate::disk::{self, LABEL_NAME, PoolId, mount_point_of};
use crate::fs::{Fs, Owner};
use crate::meta::{Access, Meta};
use crate::store::Settings;

pub enum Disks {
    /// Directories inside the pool's, for trying coopfs out.
    Simulated,
    At(Vec<PathBuf>),
}

/// Returns warnings.
pub fn format(pool: &Path, disks: Disks, geometry: Geometry) -> Result<Vec<String>> {
    let is_simulated = matches!(disks, Disks::Simulated);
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
        ensure!(
            !pool.join(pool_file::NAME).exists(),
            "{pool:?} is already a pool; mount it, or choose another"
        );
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
    result?;
    let placed = disks.iter().filter(|_| !is_simulated);
    let placed = placed.filter_map(|disk| Some((disk.clone(), mount_point_of(disk).ok()?.into())));
    Ok(devices::warnings(&placed.collect_vec(), &disks))
}

fn create(pool: &Path, disks: &[PathBuf], id: PoolId, geometry: Geometry) -> Result<()> {
    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    let entries = disks.iter().map(|disk| DiskEntry::of(pool, disk));
    let file = PoolFile::new(id, geometry, entries.try_collect()?);

    let store = file.open_store(pool, &pool.join(LOCK), Settings::WRITING)?;
    Meta::format(&store)?;
    let access = Access::ReadWrite { repair_delay: None };
    let meta = Meta::open(store, Some(&pool.join(INDEX)), access)?;
    super::layout::record(&meta, &file)?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    Fs::format(&meta, Owner { uid, gid })?;
    // Last, so that half a pool is not a pool.
    file.write(pool)
}

fn check(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    ensure!(
        !pool.join(pool_file::NAME).exists(),
        "{pool:?} is already a pool; mount it, or choose another"
    );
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
