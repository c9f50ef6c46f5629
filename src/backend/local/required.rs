//! Tells a deleted directory from an unmounted filesystem, where a rebuild would fill the wrong
//! disk.

use crate::prelude::*;
use crate::sys::is_mount_point;

/// What must be in place for an empty or missing directory to count as a lost disk.
#[derive(Clone, Debug)]
pub enum RequiredPath {
    MountPoint(PathBuf),
    /// The pool's file, for a disk that lives beside it.
    File(PathBuf),
    /// For a disk whose place is not known, which is never recreated.
    Nowhere,
}

impl RequiredPath {
    /// Says what is missing, if anything is.
    pub fn why_missing(&self) -> Option<String> {
        match self {
            Self::MountPoint(path) => (!is_mount_point(path).unwrap_or(false))
                .then(|| format!("nothing is mounted at {path:?}")),
            Self::File(path) => (!path.exists()).then(|| format!("{path:?} is gone")),
            Self::Nowhere => Some(
                "its place is not known; run `coopfs recover` again with the disk, or `coopfs \
                 replace` to rebuild it elsewhere"
                    .into(),
            ),
        }
    }
}
