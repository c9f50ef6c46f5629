//! Makes a new pool. Every path is checked before anything is written.

use std::fs::{self, Permissions};

use anyhow::{Context, Result, bail, ensure};

use super::directories::{check_apart, check_empty, resolve_directory};
use super::layout::Layout;
use super::location::{directories_among, open_bucket, resolve_location};
use super::pool::PoolLock;
use super::pool_file::PoolFile;
use super::replace::DiskRef;
use super::status::{DiskDirectory, warnings};
use super::{INDEX, LOCK, POOL_FILE, Warn};
use crate::backend::{LABEL_NAME, erase};
use crate::code::Geometry;
use crate::crypto::Passphrase;
use crate::devices::placement::Disk;
use crate::devices::{DeviceSet, DiskPlaces, DiskSettings, detect_domains};
use crate::error::PoolError;
use crate::format::{
    Codec, DiskEntry, DiskRecord, DomainName, FormatVersion, Location, Owner, PoolId, Setting, Slot,
};
use crate::fs::Fs;
use crate::journal::Access;
use crate::kv::IndexOptions;
use crate::prelude::*;
use crate::volume::{change_settings, label_new_pool, open_volume};

const IS_A_DISK: &str =
    "is already a disk of a pool; `coopfs recover` remakes a pool from its disks";

pub enum Disks {
    /// Directories inside the pool's, for trying coopfs out.
    Simulated(usize),
    At(Vec<PathBuf>),
}

/// A failure domain that the user names, and its disks.
#[derive(Clone)]
pub struct DomainSpec {
    pub name: DomainName,
    pub disks: Vec<DiskRef>,
}

pub struct NewPool<'a> {
    pub disks: Disks,
    pub domains: Vec<DomainSpec>,
    pub key_file: Option<&'a Path>,
    /// `None` leaves the choice to coopfs.
    pub compress: Option<Codec>,
    /// Gives the passphrase, if the pool is to be encrypted. It is called once the disks have been checked.
    pub passphrase: Option<&'a dyn Fn() -> Result<Passphrase>>,
    /// Chooses the geometry, once the disks' domains are known.
    pub geometry_on: &'a dyn Fn(&[Disk]) -> Result<Geometry>,
}

/// How the pool is to store its bytes.
#[derive(Clone, Copy)]
struct Contents<'a> {
    compress: Option<Codec>,
    passphrase: Option<&'a Passphrase>,
}

/// `warn` hears, before anything is written, of what may be wrong with the choice of disks.
pub fn create_pool(pool: &Path, new: NewPool, warn: Warn) -> Result<(Geometry, Vec<Disk>)> {
    let NewPool { disks, domains, key_file, compress, passphrase, geometry_on } = new;
    let is_simulated = matches!(disks, Disks::Simulated(_));
    let count = match &disks {
        Disks::Simulated(count) => *count,
        Disks::At(paths) => paths.len(),
    };
    // Wrong flags are named before any disk is looked at.
    let geometry = geometry_on(&Disk::blank((0..count).map(|own| (own, 0))))?;
    let pool = resolve_directory(pool, None)?;
    let disks: Vec<PathBuf> = match disks {
        Disks::Simulated(_) => (0..count).map(|it| pool.join(format!("disk{it}"))).collect(),
        Disks::At(paths) => paths,
    };
    let locations: Vec<_> =
        disks.iter().map(|path| resolve_location(path, Some(&pool))).try_collect()?;
    let (disks, mut made) = (directories_among(&locations), Vec::new());
    let mut file = PoolFile::new(&pool, PoolId(Uuid::new_v4()), geometry);
    check(&pool, &disks)?;
    file.use_key(key_file)?;
    check_remote_disks(&locations, &file)?;
    let placed: Vec<_> = locations.iter().map(|location| place(location, &file)).try_collect()?;
    let records = domains_of(&locations, &placed, &domains, &pool)?;
    let domain =
        |(slot, record): (_, &DiskRecord)| (record.domain().map(String::from).ok_or(slot), 0);
    file.geometry = geometry_on(&Disk::blank(records.iter().enumerate().map(domain)))?;
    if !is_simulated {
        warnings::of_new_disks(&placed, &[], &DiskPlaces::default()).into_iter().for_each(warn);
    }

    let passphrase = passphrase.map(|get| get()).transpose()?;
    file.encrypted = passphrase.is_some();
    let contents = Contents { compress, passphrase: passphrase.as_ref() };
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
        let created = create(&pool, &locations, &records, contents, &mut file, warn);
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
    result.map(|disks| (file.geometry, disks))
}

/// By slot.
fn domains_of(
    locations: &[Location],
    placed: &[DiskDirectory],
    named: &[DomainSpec],
    pool: &Path,
) -> Result<Vec<DiskRecord>> {
    let seen =
        locations.iter().zip(placed).map(|(at, it)| Some((at.server(), it.filesystem.as_ref()?)));
    let record = |detected| DiskRecord { detected, ..DiskRecord::default() };
    let mut records = detect_domains(seen).into_iter().map(record).collect_vec();
    for DomainSpec { name, disks } in named {
        for disk in disks {
            let slot = match disk {
                DiskRef::Slot(slot) => Some(slot.index()),
                DiskRef::Path(typed) => {
                    let location = resolve_location(&PathBuf::from(typed.clone()), Some(pool)).ok();
                    locations.iter().position(|known| Some(known) == location.as_ref())
                }
            };
            let record = slot.and_then(|slot| records.get_mut(slot));
            let record = record
                .with_context(|| format!("domain {name} has {disk}, which is none of the disks"))?;
            if let Some(other) = record.named.replace(name.clone()).filter(|other| other != name) {
                bail!("{disk} is in both domain {other} and domain {name}");
            }
        }
    }
    Ok(records)
}

fn place(location: &Location, file: &PoolFile) -> Result<DiskDirectory> {
    let filesystem = file.surveyor().filesystem(location)?;
    let devices = match &filesystem {
        Some(filesystem) => filesystem.devices.clone(),
        None => [file.surveyor().survey(location)?.device].into(),
    };
    Ok(DiskDirectory { name: location.to_string(), devices, filesystem })
}

fn create(
    pool: &Path,
    locations: &[Location],
    records: &[DiskRecord],
    contents: Contents,
    file: &mut PoolFile,
    warn: Warn,
) -> Result<Vec<Disk>> {
    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    file.disks = locations.iter().map(|at| file.surveyor().entry(pool, at)).try_collect()?;
    let devices = file.open_devices(DiskSettings::WRITING)?;
    let old =
        devices.slots().into_iter().filter(|info| info.device.check_serves(file.version).is_err());
    let old = old.map(|info| info.device.name().to_owned()).join(", ");
    let needs_version_2 = locations.len() > file.geometry.n()
        || file.encrypted
        || file.disks.iter().any(DiskEntry::is_bucket)
        || contents.compress > Some(Codec::None);
    ensure!(old.is_empty() || !needs_version_2, PoolError::OldServer(old));
    if !old.is_empty() {
        file.version = FormatVersion::V1;
        warn(format!(
            "the pool gets format version 1, since coopfs is too old at {old}; update it there, and then run `coopfs upgrade`"
        ));
    }
    for (slot, record) in Slot::first(records.len()).zip(records) {
        devices.roster().update(slot, |it| *it = record.clone());
    }
    let written = write_root(pool, &devices, file, contents);
    devices.release_all();
    // Last, so that half a pool is not a pool.
    written.and_then(|disks| file.write().map(|()| disks))
}

fn write_root(
    pool: &Path,
    devices: &Arc<DeviceSet>,
    file: &PoolFile,
    contents: Contents,
) -> Result<Vec<Disk>> {
    label_new_pool(devices, file.version, contents.passphrase)?;
    let access = Access::ReadWrite { repair_delay: None };
    let volume = open_volume(devices, IndexOptions::at(&pool.join(INDEX)), access, None)?;
    Layout::record(&volume, file, &Default::default())?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    volume.restore_redundancy()?;
    if file.version > FormatVersion::V1 {
        change_settings(&volume, &[Setting::Compress(contents.compress.unwrap_or(Codec::Lz4))])?;
    }
    Fs::format(&volume, Owner { uid, gid })?;
    Ok(volume.space().load()?.disks)
}

fn erase_disk(location: &Location, file: &PoolFile) {
    match location {
        Location::Directory(root) => erase(root, file.id),
        Location::Bucket(address) => {
            drop(open_bucket(address, DiskSettings::DEFAULT_TIMEOUT).map(|it| it.erase(file.id)))
        }
        Location::Server(address) => {
            drop(file.surveyor().visit(address, file.id).map(|it| it.erase()))
        }
    }
}

fn check_remote_disks(locations: &[Location], file: &PoolFile) -> Result<()> {
    if locations.iter().all(|location| location.directory().is_some()) {
        return Ok(());
    }
    let survey = |location| file.surveyor().survey(location).map(|info| (location, info));
    let infos: Vec<_> = locations.iter().map(survey).try_collect()?;
    for ((a, first), (b, second)) in infos.iter().tuple_combinations() {
        if first.directory == second.directory {
            bail!("{b:?} is given twice, also as {a:?}; each disk needs a directory of its own");
        }
        if let (Location::Bucket(x), Location::Bucket(y)) = (a, b)
            && first.device == second.device
            && x.overlaps(y)
        {
            bail!(
                "one of {a:?} and {b:?} is inside the other; each disk needs a prefix of its own"
            );
        }
    }
    let servers = infos.iter().filter(|(location, _)| location.directory().is_none());
    for (server, info) in servers {
        ensure!(info.label.is_none(), "{server:?} {IS_A_DISK}");
        if let Some(name) = &info.occupant {
            let advice = if server.server().is_some() {
                "serve an empty directory"
            } else {
                "choose an empty prefix"
            };
            bail!("{server:?} is not empty: it holds {name:?}; {advice}");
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
