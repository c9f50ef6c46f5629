//! Tells a deleted directory from an unmounted filesystem, where a rebuild would fill the wrong
//! disk.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};

/// What must be in place for an empty or missing directory to count as a lost disk.
#[derive(Clone, Debug)]
pub enum Anchor {
    MountPoint(PathBuf),
    /// The pool's file, for a disk that lives beside it.
    File(PathBuf),
    /// For a disk whose place is not known, which is never recreated.
    Nowhere,
}

impl Anchor {
    /// Why the anchor does not hold, if it does not.
    pub fn trouble(&self) -> Option<String> {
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

/// The mount point that the canonical path `directory` sits on.
pub fn mount_point_of(directory: &Path) -> io::Result<&Path> {
    for ancestor in directory.ancestors() {
        if is_mount_point(ancestor)? {
            return Ok(ancestor);
        }
    }
    Ok(Path::new("/"))
}

fn is_mount_point(path: &Path) -> io::Result<bool> {
    let Some(parent) = path.parent() else { return Ok(true) };
    let status = statx(CWD, path, AtFlags::empty(), StatxFlags::empty())?;
    if status.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) {
        return Ok(status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
    }
    Ok(path.metadata()?.dev() != parent.metadata()?.dev())
}
