//! Where a disk is, as the journal and `pool.json` record it.

use super::address::Address;
use super::bucket::{BucketAddress, S3_SCHEME};
use crate::prelude::*;
use crate::sys::FilesystemId;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "PathBuf", into = "PathBuf")]
pub enum Location {
    Directory(PathBuf),
    Server(Address),
    Bucket(BucketAddress),
}

impl TryFrom<PathBuf> for Location {
    type Error = String;

    /// Other forms with `://` are kept for later back ends.
    fn try_from(typed: PathBuf) -> Result<Self, String> {
        match typed.to_str().filter(|text| text.contains("://")) {
            Some(text) if text.starts_with(S3_SCHEME) => Ok(Self::Bucket(text.parse()?)),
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
            Location::Bucket(address) => address.to_string().into(),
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

impl Location {
    pub fn server(&self) -> Option<&Address> {
        match self {
            Self::Directory(_) | Self::Bucket(_) => None,
            Self::Server(address) => Some(address),
        }
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::Directory(path) => Some(path),
            Self::Server(_) | Self::Bucket(_) => None,
        }
    }
}

/// Paths inside the pool's directory are relative to it, so that a copy of it uses its own disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskEntry {
    /// Null for a disk that `recover` was not given and could not place.
    #[serde(deserialize_with = "Option::deserialize")]
    pub path: Option<Location>,
    /// `None` for a disk inside the pool's directory and on the same filesystem. A server's is
    /// on its own machine, and a bucket's is the name of its store.
    pub mount_point: Option<PathBuf>,
}

impl DiskEntry {
    pub fn place(&self, pool: &Path) -> Option<Location> {
        self.directory(pool).map(Location::Directory).or_else(|| self.path.clone())
    }

    /// `None` if the disk is behind a network, or its place is not known.
    pub fn directory(&self, pool: &Path) -> Option<PathBuf> {
        Some(pool.join(self.path.as_ref()?.directory()?))
    }

    pub fn is_server(&self) -> bool {
        matches!(self.path, Some(Location::Server(_)))
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self.path, Some(Location::Bucket(_)))
    }

    pub fn is_at(&self, pool: &Path, location: &Location) -> bool {
        self.place(pool).is_some_and(|place| place == *location)
    }

    /// As users know it, or empty if its place is not known.
    pub fn name(&self, pool: &Path) -> String {
        self.place(pool).map(|place| place.to_string()).unwrap_or_default()
    }
}

/// The filesystem that a disk was last seen on.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct BackingRecord {
    /// Version 1 moves disks and leaves this record as it is.
    pub path: Location,
    pub filesystem: Option<FilesystemId>,
    pub size: u64,
    /// The bytes of shards that the disk can hold in all.
    pub limit: u64,
}
