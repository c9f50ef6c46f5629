//! What a server serves.

use crate::backend::*;
use crate::format::PoolId;
use crate::prelude::*;
use crate::sys::IoStats;

pub enum ServedPlace {
    /// The path is canonical, and need not exist.
    Directory(PathBuf, IoStats),
    Bucket(Arc<Bucket>),
}

impl ServedPlace {
    pub fn directory(root: &Path) -> Self {
        Self::Directory(root.into(), IoStats::default())
    }

    pub fn stats(&self) -> &IoStats {
        match self {
            Self::Directory(_, stats) => stats,
            Self::Bucket(bucket) => bucket.stats(),
        }
    }

    /// Not claimed. Each call that depends on the real mount point names it.
    pub(super) fn disk(&self, pool: PoolId) -> Arc<dyn Backend> {
        match self {
            Self::Directory(root, stats) => Arc::new(
                LocalDisk::new(root, pool, RequiredPath::MountPoint("/".into())).counting_in(stats),
            ),
            Self::Bucket(bucket) => Arc::new(BucketDisk::new(bucket.clone(), pool, None)),
        }
    }

    pub(super) fn survey(&self) -> Result<DirectoryInfo> {
        match self {
            Self::Directory(root, _) => DirectoryInfo::survey(root),
            Self::Bucket(bucket) => bucket.survey(),
        }
    }

    /// Says why it is not where its disk was made, if it is not. It looks only at directories that the served one
    /// lies in, whatever `mount_point` says.
    pub(super) fn why_missing(&self, mount_point: &str) -> Option<String> {
        match self {
            Self::Directory(root, _) => {
                match root.ancestors().find(|it| *it == Path::new(mount_point)) {
                    Some(path) => RequiredPath::MountPoint(path.into()).why_missing(),
                    None => Some(format!("its directory is no longer under {mount_point:?}")),
                }
            }
            Self::Bucket(bucket) => bucket.why_missing(mount_point),
        }
    }

    pub(super) fn erase(&self, pool: PoolId) -> Result<()> {
        match self {
            Self::Directory(root, _) => erase(root, pool),
            Self::Bucket(bucket) => bucket.erase(pool)?,
        }
        Ok(())
    }
}
