//! Makes a new pool. Every path is checked before anything is written.

use std::fs::{self, Permissions};

use anyhow::{Context, Result, bail, ensure};

use super::directories::{check_apart, check_empty, resolve_directory};
use super::layout::Layout;
use super::location::{directories_among, resolve_location};
use super::pool::PoolLock;
use super::pool_file::PoolFile;
use super::status::{DiskDirectory, warnings};
use super::{INDEX, LOCK, POOL_FILE, Warn};
use crate::backend::{LABEL_NAME, erase};
use crate::code::Geometry;
use crate::devices::{DeviceSet, DiskPlaces, DiskSettings};
use crate::format::{FormatVersion, Location, Owner, PoolId};
use crate::fs::Fs;
use crate::journal::Access;
use crate::kv::IndexOptions;
use crate::prelude::*;
use crate::volume::{label_new_pool, open_volume};

const IS_A_DISK: &str =
    "is already a disk of a pool; `coopfs recover` remakes a pool from its disks";

pub enum Disks {
    /// Directories inside the pool's, for trying coopfs out.
    Simulated,
    At(Vec<PathBuf>),
}

/// `warn` hears, before anything is written, of what may be wrong with the choice of disks.
pub fn create_pool(
    pool: &Path,
    disks: Disks,
    geometry: Geometry,
    key_file: Option<&Path>,
    warn: Warn,
) -> Result<()> {
    let is_simulated = matches!(disks, Disks::Simulated);
    let pool = resolve_directory(pool, None)?;
    let disks: Vec<PathBuf> = match disks {
        Disks::Simulated => (0..geometry.n()).map(|it| pool.join(format!("disk{it}"))).collect(),
        Disks::At(paths) => paths,
    };
    let locations: Vec<_> =
        disks.iter().map(|path| resolve_location(path, Some(&pool))).try_collect()?;
    let (disks, mut made) = (directories_among(&locations), Vec::new());
    let mut file = PoolFile::new(&pool, PoolId(Uuid::new_v4()), geometry);
    check(&pool, &disks)?;
    file.use_key(key_file)?;
    check_servers(&locations, &file)?;
    if !is_simulated {
        let placed: Vec<_> =
            locations.iter().map(|location| place(location, &file)).try_collect()?;
        warnings::of_new_disks(&placed, &[], &DiskPlaces::default()).into_iter().for_each(warn);
    }

    let result = [&pool].into_iter().chain(&disks).try_for_each(|path| {
        if !path.exists() {
            fs::create_dir(path).with_context(|| format!("cannot create {path:?}"))?;
            made.push(path);
        }
        Ok(())
    });
    let result = result.and_then(|()| {
        let _lock = PoolLock::try_take(&pool)?.context("another process is using the directory")?;
        check_not_a_pool(&pool)?;
        let created = create(&pool, &locations, &mut file, warn);
        if created.is_err() {
            locations.iter().for_each(|location| erase_disk(location, &file));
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

fn place(location: &Location, file: &PoolFile) -> Result<DiskDirectory> {
    let filesystem = file.surveyor().filesystem(location)?;
    let devices = match &filesystem {
        Some(filesystem) => filesystem.devices.clone(),
        None => [file.surveyor().survey(location)?.device].into(),
    };
    Ok(DiskDirectory { name: location.to_string(), devices, filesystem })
}

fn create(pool: &Path, locations: &[Location], file: &mut PoolFile, warn: Warn) -> Result<()> {
    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    file.disks = locations.iter().map(|at| file.surveyor().entry(pool, at)).try_collect()?;
    let devices = file.open_devices(DiskSettings::WRITING)?;
    let old =
        devices.slots().into_iter().filter(|info| info.device.check_serves(file.version).is_err());
    let old = old.map(|info| info.device.name().to_owned()).join(", ");
    if !old.is_empty() {
        file.version = FormatVersion::V1;
        warn(format!(
            "the pool gets format version 1, since coopfs is too old at {old}; update it there, and then run `coopfs upgrade`"
        ));
    }
    let written = write_root(pool, &devices, file);
    devices.release_all();
    // Last, so that half a pool is not a pool.
    written.and_then(|()| file.write())
}

fn write_root(pool: &Path, devices: &Arc<DeviceSet>, file: &PoolFile) -> Result<()> {
    label_new_pool(devices, file.version)?;
    let access = Access::ReadWrite { repair_delay: None };
    let volume = open_volume(devices, IndexOptions::at(&pool.join(INDEX)), access)?;
    Layout::record(&volume, file, &Default::default())?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    Ok(Fs::format(&volume, Owner { uid, gid })?)
}

fn erase_disk(location: &Location, file: &PoolFile) {
    match location {
        Location::Directory(root) => erase(root, file.id),
        Location::Server(address) => {
            drop(file.surveyor().visit(address, file.id).map(|it| it.erase()))
        }
    }
}

fn check_servers(locations: &[Location], file: &PoolFile) -> Result<()> {
    if locations.iter().all(|location| location.directory().is_some()) {
        return Ok(());
    }
    let survey = |location| file.surveyor().survey(location).map(|info| (location, info));
    let infos: Vec<_> = locations.iter().map(survey).try_collect()?;
    for ((a, first), (b, second)) in infos.iter().tuple_combinations() {
        if first.directory == second.directory {
            bail!("{b:?} is given twice, also as {a:?}; each disk needs a directory of its own");
        }
    }
    let servers = infos.iter().filter(|(location, _)| location.directory().is_none());
    for (server, info) in servers {
        ensure!(info.label.is_none(), "{server:?} {IS_A_DISK}");
        if let Some(name) = &info.occupant {
            bail!("{server:?} is not empty: it holds {name:?}; serve an empty directory");
        }
    }
    Ok(())
}

fn check_not_a_pool(pool: &Path) -> Result<()> {
    let is_pool = pool.join(POOL_FILE).exists();
    ensure!(!is_pool, "{pool:?} is already a pool; mount it, or choose another");
    Ok(())
}

fn check(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    check_not_a_pool(pool)?;
    check_apart(pool, disks)?;
    for disk in disks {
        ensure!(!disk.join(LABEL_NAME).exists(), "{disk:?} {IS_A_DISK}");
        check_empty(disk, |_| false)?;
    }
    check_empty(pool, |entry| disks.iter().any(|disk| disk.starts_with(entry)))
}
