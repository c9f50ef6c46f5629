//! The snapshots that a send or a receive depends on, which cannot be deleted meanwhile.

use crate::format::SnapshotId;
use crate::prelude::*;

/// Each is here once for each use.
#[derive(Default)]
pub struct SnapshotsInUse(Mutex<Vec<SnapshotId>>);

pub struct UseGuard<'a>(&'a SnapshotsInUse, SnapshotId);

impl SnapshotsInUse {
    pub fn add(&self, id: SnapshotId) -> UseGuard<'_> {
        self.0.lock().push(id);
        UseGuard(self, id)
    }

    pub fn contains(&self, id: SnapshotId) -> bool {
        self.0.lock().contains(&id)
    }
}

impl Drop for UseGuard<'_> {
    fn drop(&mut self) {
        let mut all = self.0.0.lock();
        all.iter().position(|&id| id == self.1).map(|at| all.swap_remove(at));
    }
}
