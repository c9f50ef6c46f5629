//! Where a disk is: in a directory of this machine, or at a server.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::directories;
use crate::disk::{Address, Disk, Filesystem, Key, PoolId, RemoteDisk, Site};
use crate::store::Settings;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "PathBuf", into = "PathBuf")]
pub enum Location {
    Directory(PathBuf),
    Server(Address),
}

impl Location {
    /// With a directory in its canonical form. See [`directories::resolve`].
    pub fn resolve(typed: &Path, pool: Option<&Path>) -> Result<Self> {
        Self::try_from(typed.to_owned())
            .map_err(Error::msg)?
            .map(|path| directories::resolve(path, pool))
    }

    /// Looks at nothing, since a disk may hang.
    pub fn absolute(typed: &Path) -> Result<Self> {
        Self::try_from(typed.to_owned())
            .map_err(Error::msg)?
            .map(|path| Ok(directories::absolute(path)?))
    }

    fn map(self, change: impl FnOnce(&Path) -> Result<PathBuf>) -> Result<Self> {
        match self {
            Self::Directory(path) => change(&path).map(Self::Directory),
            server => Ok(server),
        }
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::Directory(path) => Some(path),
            Self::Server(_) => None,
        }
    }

    pub(super) fn survey(&self, key: Option<&Arc<Key>>) -> Result<Site> {
        let site = match self {
            Self::Directory(path) => Site::survey(path),
            Self::Server(address) => visit(address, key)?.survey(),
        };
        site.with_context(|| format!("cannot use {self:?}"))
    }

    /// `None` from a server of version 1.
    pub(super) fn filesystem(&self, key: Option<&Arc<Key>>) -> Result<Option<Filesystem>> {
        let found = match self {
            Self::Directory(path) => Filesystem::under(path).map(Some),
            Self::Server(address) => visit(address, key)?.filesystem(),
        };
        found.with_context(|| format!("cannot use {self:?}"))
    }
}

/// For calls that concern no pool.
fn visit(address: &Address, key: Option<&Arc<Key>>) -> Result<RemoteDisk> {
    connect(address, key, PoolId(Uuid::nil()), Path::new(""), Settings::DEFAULT_DEADLINE)
}

pub(super) fn connect(
    address: &Address,
    key: Option<&Arc<Key>>,
    pool: PoolId,
    mount_point: &Path,
    deadline: Duration,
) -> Result<RemoteDisk> {
    let key = key.with_context(|| format!("{address} needs the cluster's key; give --key-file"))?;
    let mount_point = mount_point.to_string_lossy().into_owned();
    Ok(RemoteDisk::new(address.clone(), key.clone(), pool, mount_point, deadline))
}

/// The directories among them.
pub(super) fn directories<'a>(all: impl IntoIterator<Item = &'a Location>) -> Vec<PathBuf> {
    all.into_iter().filter_map(Location::directory).map(Into::into).collect()
}

impl TryFrom<PathBuf> for Location {
    type Error = String;

    /// Other forms with `://` are kept for later back ends.
    fn try_from(typed: PathBuf) -> Result<Self, String> {
        match typed.to_str().filter(|text| text.contains("://")) {
            Some(text) => text.parse().map(Self::Server),
            None => Ok(Self::Directory(typed)),
        }
    }
}

impl From<Location> for PathBuf {
    fn from(location: Location) -> Self {
        match location {
            Location::Directory(path) => path,
            Location::Server(address) => address.to_string().into(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        PathBuf::from(self.clone()).display().fmt(f)
    }
}

/// In quotes, as paths are in messages.
impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&PathBuf::from(self.clone()), f)
    }
}
