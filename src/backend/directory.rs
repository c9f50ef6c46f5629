//! What can be said of a directory before it is known whose disk it is.

use std::fs;

use twox_hash::XxHash3_64;

use super::error::Result;
use super::local::superblock_at;
use crate::format::Label;
use crate::prelude::*;
use crate::sys::{FsStats, device_id, mount_point_of};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DirectoryInfo {
    /// Equal if it is the same directory, by whatever name it was reached.
    pub directory: u64,
    pub device: u64,
    pub mount_point: String,
    /// One of its entries, other than `lost+found`.
    pub occupant: Option<String>,
    pub label: Option<Label>,
    /// The number of the last record that its stamp knows of.
    pub commit_lsn: u64,
    /// Why this release must not touch it, if it must not.
    pub too_new: Option<String>,
}

impl DirectoryInfo {
    /// `root` is canonical, and need not exist.
    pub fn survey(root: &Path) -> Result<Self> {
        let nearest = root.ancestors().find(|path| path.exists()).unwrap_or(root);
        let occupant = match fs::read_dir(root) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            entries => {
                entries?.flatten().map(|entry| entry.file_name()).find(|n| n != "lost+found")
            }
        };
        let superblock = superblock_at(root)?;
        let (found, rest) = (nearest.metadata()?, root.strip_prefix(nearest).unwrap_or(root));

        let place = [&found.ino().to_le_bytes(), rest.as_os_str().as_bytes()].concat();
        Ok(Self {
            directory: XxHash3_64::oneshot_with_seed(device_id(found.dev()), &place),
            device: device_id(FsStats::of(nearest)?.number),
            mount_point: mount_point_of(nearest)?.to_string_lossy().into(),
            occupant: occupant.map(|name| name.to_string_lossy().into()),
            label: superblock.label(),
            commit_lsn: superblock.stamp().map_or(0, |stamp| stamp.watermarks.commit_lsn.number),
            too_new: superblock.too_new(),
        })
    }
}
