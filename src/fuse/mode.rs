//! The mount options that the kernel leaves to the filesystem. A remount changes them.

use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MountMode {
    pub is_read_only: bool,
    /// The kernel follows `sync` only for plain writes, and `dirsync` not at all.
    pub is_sync: bool,
    pub is_dirsync: bool,
    pub is_relatime: bool,
}

#[derive(Clone, Default)]
pub struct SharedMode(Arc<RwLock<MountMode>>);

impl SharedMode {
    pub fn get(&self) -> MountMode {
        *self.0.read()
    }

    pub fn set(&self, mode: MountMode) {
        *self.0.write() = mode;
    }
}
