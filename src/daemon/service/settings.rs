//! What the user has chosen for a mount.

use crate::devices::{DiskAccess, DiskSettings};
use crate::prelude::*;
use crate::tasks::{Limit, TaskSettings};

/// How an open pool looks after itself.
#[derive(Clone)]
pub struct MountSettings {
    /// At the start. A remount or an election can allow more later.
    pub access: DiskAccess,
    pub spare_delay: Duration,
    pub disk_timeout: Duration,
    pub tasks: TaskSettings,
}

impl MountSettings {
    /// For a pool that is opened only to run a job.
    pub(in crate::daemon) fn on_request() -> Self {
        Self {
            access: DiskAccess::Write,
            spare_delay: Duration::MAX,
            disk_timeout: DiskSettings::DEFAULT_TIMEOUT,
            tasks: TaskSettings::new(Limit::default(), Limit::default()),
        }
    }
}
