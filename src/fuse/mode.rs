//! The mount options that the kernel leaves to the filesystem. A remount changes a [`MountMode`].

use super::expiry::Expiry;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MountMode {
    pub is_read_only: bool,
    /// The kernel follows `sync` only for plain writes, and `dirsync` not at all.
    pub is_sync: bool,
    pub is_dirsync: bool,
    pub is_relatime: bool,
}

/// Whether a mount has extended attributes, and with them ACLs. The kernel learns that only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Xattrs {
    #[default]
    Shown,
    /// Those that are stored stay.
    Hidden,
}

#[derive(Clone, Default)]
pub struct SharedMode(Arc<RwLock<(MountMode, Expiry)>>);

impl SharedMode {
    pub fn get(&self) -> MountMode {
        self.0.read().0
    }

    pub fn set(&self, mode: MountMode) {
        self.0.write().0 = mode;
    }

    pub fn expiry(&self) -> Expiry {
        self.0.read().1
    }

    pub fn set_expiry(&self, expiry: Expiry) {
        self.0.write().1 = expiry;
    }
}
