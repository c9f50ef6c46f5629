//! Running a pool: its directory and configuration, format, recover, replacements, status and
//! monitoring.

mod create;
mod directories;
mod given;
mod layout;
mod location;
mod monitor;
mod mount_point;
mod moved;
mod open;
mod passphrase;
mod pool;
mod pool_file;
mod recover;
mod replace;
mod scan;
pub mod status;

pub use create::{Disks, DomainSpec, NewPool, create_pool};

pub use given::find_given_disks;
pub use location::{absolute_location, open_bucket, resolve_location};
pub use monitor::{AlertCommand, Exporter, Monitor, metrics, notify};
pub use mount_point::{
    SUBTYPE, coopfs_at, is_coopfs, mounted_pools, pool_around, pool_at, pool_directory,
    resolve_mount_point,
};
pub use open::{Opened, Opening, Predecessor, open_pool, wait_for_disks};
pub use passphrase::{PassphraseSource, Prompt};
pub use passphrase::{credential, new_passphrase};
pub use pool::{PoolDir, PoolLock};
#[cfg(any(test, fuzzing))]
pub use pool_file::PoolFile;
pub use recover::recover_pool;
pub use replace::{CopyLockRequest, DiskRef, Inventory, ReplaceRequest, Replacer, SpareTask};
pub use scan::{FoundPool, Scan, scan};
pub use status::{
    Candidate, DiskState, DiskStatus, MountRole, PoolState, RepairMode, ScrubStatus, Status,
    live_writer,
};

use crate::error::PoolError;
use crate::fs::FsError;
use crate::prelude::*;
use crate::sys::in_words;

/// The names of the files in a pool's directory.
pub const POOL_FILE: &str = "pool.json";
pub const LOCK: &str = "lock";
pub const INDEX: &str = "index";
/// It has a directory for each mount that only follows, with that mount's lock, index, socket and log.
const FOLLOWERS: &str = "followers";

/// Tells the user of something that is no failure.
pub type Warn<'a> = &'a dyn Fn(String);

/// An error as it passes between processes.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub message: String,
    /// Whether the cause is that too few of the pool's disks are at hand.
    pub unavailable: bool,
}

impl Failure {
    pub fn of(error: &anyhow::Error) -> Self {
        let cause = match error.downcast_ref() {
            Some(FsError::Pool(cause)) => Some(cause),
            _ => error.downcast_ref(),
        };
        let was_unavailable = error.downcast_ref().is_some_and(|it: &Self| it.unavailable);
        let unavailable = was_unavailable || cause.is_some_and(PoolError::needs_more_disks);
        Self { message: in_words(format_args!("{error:#}")), unavailable }
    }
}
