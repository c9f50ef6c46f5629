//! Makes a new pool. Every path is checked before anything is written.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use uuid::Uuid;

use super::directories::{check_apart, check_empty, resolve};
use super::layout::Layout;
use super::location::{Location, connect, directories};
use super::pool::{INDEX, LOCK, Lock};
use super::pool_file::{self, DiskEntry, PoolFile};
use super::warnings::{self, Placed};
use crate::code::Geometry;
use crate::disk::{self, LABEL_NAME, PoolId};
use crate::fs::{Fs, Owner};
use crate::meta::{Access, Meta};
use crate::store::{Places, Settings, Store};

const IS_A_DISK: &str =
    "is already a disk of a pool; `coopfs recover` remakes a pool from its disks";

pub enum Disks {
    /// Directories inside the pool's, for trying coopfs out.
    Simulated,
    At(Vec<PathBuf>),
}

/// `warn` hears, before anything is written, of what may be wrong with the choice of disks.
pub fn format(
    pool: &Path,
    disks: Disks,
    geometry: Geometry,
    key_file: Option<&Path>,
    warn: impl Fn(String),
) -> Result<()> {
    let is_simulated = matches!(disks, Disks::Simulated);
    let pool = resolve(pool, None)?;
    let disks: Vec<PathBuf> = match disks {
        Disks::Simulated => {
            (0..geometry.n()).map(|slot| pool.join(format!("disk{slot}"))).collect()
        }
        Disks::At(paths) => paths,
    };
    let locations: Vec<_> =
        disks.iter().map(|path| Location::resolve(path, Some(&pool))).try_collect()?;
    let (disks, mut made) = (directories(&locations), Vec::new());
    let mut file = PoolFile::new(PoolId(Uuid::new_v4()), geometry, Vec::new());
    check(&pool, &disks)?;
    file.use_key(key_file)?;
    check_servers(&locations, &file)?;
    if !is_simulated {
        let placed: Vec<_> =
            locations.iter().map(|location| place(location, &file)).try_collect()?;
        warnings::of_new_disks(&placed, &[], &Places::default()).into_iter().for_each(warn);
    }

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
        let created = create(&pool, &locations, &mut file);
        if created.is_err() {
            locations.iter().for_each(|location| erase(location, &file));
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

fn place(location: &Location, file: &PoolFile) -> Result<Placed> {
    let filesystem = location.filesystem(file.key.as_ref())?;
    let devices = match &filesystem {
        Some(filesystem) => filesystem.devices.clone(),
        None => [location.survey(file.key.as_ref())?.device].into(),
    };
    Ok(Placed { name: location.to_string(), devices, filesystem })
}

fn create(pool: &Path, locations: &[Location], file: &mut PoolFile) -> Result<()> {
    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    file.disks =
        locations.iter().map(|at| DiskEntry::of(pool, at, file.key.as_ref())).try_collect()?;
    let store = file.open_store(pool, &pool.join(LOCK), Settings::WRITING)?;
    let written = write_root(pool, &store, file);
    store.members.release_all();
    // Last, so that half a pool is not a pool.
    written.and_then(|()| file.write(pool))
}

fn write_root(pool: &Path, store: &Arc<Store>, file: &PoolFile) -> Result<()> {
    Meta::format(store)?;
    let access = Access::ReadWrite { repair_delay: None };
    let meta = Meta::open(store.clone(), Some(&pool.join(INDEX)), access)?;
    Layout::record(&meta, file, pool, &Default::default())?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    Ok(Fs::format(&meta, Owner { uid, gid })?)
}

fn erase(location: &Location, file: &PoolFile) {
    match location {
        Location::Directory(root) => disk::erase(root, file.id),
        Location::Server(address) => {
            let server = connect(
                address,
                file.key.as_ref(),
                file.id,
                Path::new(""),
                Settings::DEFAULT_DEADLINE,
            );
            let _ = server.map(|server| server.erase());
        }
    }
}

fn check_servers(locations: &[Location], file: &PoolFile) -> Result<()> {
    if locations.iter().all(|location| location.directory().is_some()) {
        return Ok(());
    }
    let survey =
        |location| Location::survey(location, file.key.as_ref()).map(|site| (location, site));
    let sites: Vec<_> = locations.iter().map(survey).try_collect()?;
    for ((a, first), (b, second)) in sites.iter().tuple_combinations() {
        let is_same = first.directory == second.directory;
        ensure!(
            !is_same,
            "{b:?} is given twice, also as {a:?}; each disk needs a directory of its own"
        );
    }
    let servers = sites.iter().filter(|(location, _)| location.directory().is_none());
    for (server, site) in servers {
        ensure!(site.label.is_none(), "{server:?} {IS_A_DISK}");
        if let Some(name) = &site.occupant {
            bail!("{server:?} is not empty: it holds {name:?}; serve an empty directory");
        }
    }
    Ok(())
}

fn check(pool: &Path, disks: &[PathBuf]) -> Result<()> {
    ensure!(
        !pool.join(pool_file::NAME).exists(),
        "{pool:?} is already a pool; mount it, or choose another"
    );
    check_apart(pool, disks)?;
    for disk in disks {
        ensure!(!disk.join(LABEL_NAME).exists(), "{disk:?} {IS_A_DISK}");
        check_empty(disk, |_| false)?;
    }
    check_empty(pool, |entry| disks.iter().any(|disk| disk.starts_with(entry)))
}
