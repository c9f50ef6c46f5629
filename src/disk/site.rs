//! What can be said of a directory before it is known whose disk it is.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::local::papers_at;
use super::{Label, Result, mount_point_of};
use crate::sys::filesystem::Capacity;

static MACHINE: LazyLock<u64> = LazyLock::new(|| {
    fs::read("/proc/sys/kernel/random/boot_id").map_or_else(|_| rand::random(), |id| xxh3_64(&id))
});

/// Tells a filesystem from the others, also from those of other machines.
pub(super) fn device_id(number: u64) -> u64 {
    *MACHINE ^ number
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    /// Equal if it is the same directory, by whatever name it was reached.
    pub directory: u64,
    pub device: u64,
    pub mount_point: String,
    /// One of its entries, other than `lost+found`.
    pub occupant: Option<String>,
    pub label: Option<Label>,
    /// The number of the last record that its stamp knows of.
    pub floor: u64,
    /// Why this release must not touch it, if it must not.
    pub too_new: Option<String>,
}

impl Site {
    /// `root` is canonical, and need not exist.
    pub fn survey(root: &Path) -> Result<Self> {
        let nearest = root.ancestors().find(|path| path.exists()).unwrap_or(root);
        let occupant = match fs::read_dir(root) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            entries => {
                entries?.flatten().map(|entry| entry.file_name()).find(|n| n != "lost+found")
            }
        };
        let papers = papers_at(root)?;
        let (found, rest) = (nearest.metadata()?, root.strip_prefix(nearest).unwrap_or(root));

        let place = [&found.ino().to_le_bytes(), rest.as_os_str().as_bytes()].concat();
        Ok(Self {
            directory: xxh3_64_with_seed(&place, device_id(found.dev())),
            device: device_id(Capacity::of(nearest)?.number),
            mount_point: mount_point_of(nearest)?.to_string_lossy().into(),
            occupant: occupant.map(|name| name.to_string_lossy().into()),
            label: papers.label(),
            floor: papers.stamp().map_or(0, |stamp| stamp.marks.floor.number),
            too_new: papers.too_new(),
        })
    }
}
