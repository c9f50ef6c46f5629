//! Turns what users type into disks' locations, and looks at what is there.

use anyhow::{Context, Error, Result};

use super::directories::{self, resolve_directory};
use crate::backend::{BackingFs, Bucket, ClusterKey, DirectoryInfo, DiskCapacity, RemoteDisk};
use crate::devices::DiskSettings;
use crate::format::{Address, BucketAddress, DiskEntry, Location, PoolId};
use crate::prelude::*;
use crate::sys::mount_point_of;

const NO_POOL: PoolId = PoolId(Uuid::nil());

/// The directories among them.
pub fn directories_among<'a>(all: impl IntoIterator<Item = &'a Location>) -> Vec<PathBuf> {
    all.into_iter().filter_map(Location::directory).map(Into::into).collect()
}

/// With a directory in its canonical form. See [`resolve_directory`].
pub fn resolve_location(typed: &Path, pool: Option<&Path>) -> Result<Location> {
    parse(typed, |path| resolve_directory(path, pool))
}

/// Looks at nothing, since a disk may hang.
pub fn absolute_location(typed: &Path) -> Result<Location> {
    parse(typed, |path| Ok(directories::absolute(path)?))
}

fn parse(typed: &Path, change: impl FnOnce(&Path) -> Result<PathBuf>) -> Result<Location> {
    match Location::try_from(typed.to_owned()).map_err(Error::msg)? {
        Location::Directory(path) => change(&path).map(Location::Directory),
        Location::Bucket(address) => {
            let env_file = address.env_file.as_deref().map(directories::absolute).transpose()?;
            Ok(Location::Bucket(BucketAddress { env_file, ..address }))
        }
        server => Ok(server),
    }
}

pub fn open_bucket(address: &BucketAddress, timeout: Duration) -> Result<Arc<Bucket>> {
    Bucket::open(address, timeout).with_context(|| format!("cannot use {:?}", address.to_string()))
}

/// Looks at locations that are not disks of a pool yet.
#[derive(Clone, Copy)]
pub struct Surveyor<'a>(pub Option<&'a Arc<ClusterKey>>);

impl Surveyor<'_> {
    pub fn key_for(self, server: &Address) -> Result<Arc<ClusterKey>> {
        self.0
            .cloned()
            .with_context(|| format!("{server} needs the cluster's key; give --key-file"))
    }

    pub fn visit(self, server: &Address, pool: PoolId) -> Result<RemoteDisk> {
        let (key, timeout) = (self.key_for(server)?, DiskSettings::DEFAULT_TIMEOUT);
        Ok(RemoteDisk::new(server.clone(), key, pool, String::new(), timeout))
    }

    pub fn survey(self, location: &Location) -> Result<DirectoryInfo> {
        let info = match location {
            Location::Directory(path) => DirectoryInfo::survey(path),
            Location::Server(address) => self.visit(address, NO_POOL)?.survey(),
            Location::Bucket(address) => {
                open_bucket(address, DiskSettings::DEFAULT_TIMEOUT)?.survey()
            }
        };
        info.with_context(|| format!("cannot use {location:?}"))
    }

    /// `None` from a server of version 1.
    pub fn filesystem(self, location: &Location) -> Result<Option<BackingFs>> {
        let found = match location {
            Location::Directory(path) => BackingFs::under(path).map(Some),
            Location::Server(address) => self.visit(address, NO_POOL)?.filesystem(),
            Location::Bucket(address) => {
                Ok(Some(open_bucket(address, DiskSettings::DEFAULT_TIMEOUT)?.filesystem()))
            }
        };
        found.with_context(|| format!("cannot use {location:?}"))
    }

    /// The entry for a disk where it is now. Both paths are canonical.
    pub fn entry(self, pool: &Path, location: &Location) -> Result<DiskEntry> {
        let Some(disk) = location.directory() else {
            let mount_point = Some(self.survey(location)?.mount_point.into());
            return Ok(DiskEntry { path: Some(location.clone()), mount_point });
        };
        let mount_point = mount_point_of(disk)?;
        let beside_pool = disk.starts_with(pool) && mount_point == mount_point_of(pool)?;
        let relative = |path: &Path| path.strip_prefix(pool).unwrap_or(path).to_owned();
        let mount_point = (!beside_pool).then(|| relative(mount_point));
        Ok(DiskEntry { path: Some(Location::Directory(relative(disk))), mount_point })
    }
}
