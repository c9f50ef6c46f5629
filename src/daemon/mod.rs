//! A pool as processes see it: its directory, its lock, its control socket, and its mount.

mod advice;
mod busy;
mod control;
mod directories;
mod format;
mod jobs;
mod layout;
mod location;
pub mod logging;
mod monitor;
mod mount;
mod mount_options;
mod mount_table;
mod moved;
mod open;
mod owner;
mod pool;
mod pool_file;
mod printable;
mod process;
mod recover;
mod replace;
mod requests;
mod serve;
mod service;
mod socket;
pub mod status;
mod unmount;
mod warnings;

pub use format::{Disks, format};
pub use jobs::{Job, News};
pub use location::Location;
pub use monitor::AlertCommand;
pub use mount::{MountRequest, mount};
pub use mount_options::MountOptions;
pub use pool::PoolDir;
pub use printable::printable;
pub use process::{prepare_process, program};
pub use recover::recover;
pub use replace::{Order, Target};
pub use requests::{run, status};
pub use serve::serve;
pub use service::Policy;
pub use unmount::{Scope, unmount, unmount_regardless};

#[cfg(any(test, fuzzing))]
pub mod parsers {
    pub use super::control::{Reply, Request, read_message};
    pub use super::pool_file::PoolFile;
}

use serde::{Deserialize, Serialize};

use crate::fs::FsError;
use crate::meta::MetaError;
use crate::store::StoreError;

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
        let meta = match error.downcast_ref() {
            Some(FsError::Meta(meta)) => Some(meta),
            _ => error.downcast_ref(),
        };
        let unavailable =
            matches!(
                meta,
                Some(
                    MetaError::JournalGap(_)
                        | MetaError::OldCopy(_)
                        | MetaError::Store(StoreError::Unavailable { .. })
                )
            ) || error.downcast_ref().is_some_and(|failure: &Self| failure.unavailable);
        Self { message: format!("{error:#}"), unavailable }
    }
}
