//! The life of a mount: its start, signals, log, control socket and end.

mod busy;
mod control;
mod election;
mod etcd;
pub mod logging;
mod mount;
mod mount_options;
mod mount_table;
mod remount;
mod requests;
mod roles;
mod serve;
mod service;
mod snapshots;
mod socket;
mod unmount;

pub use control::{ControlReply, Job, JobUpdate, SnapshotRequest, TaskChange};
#[cfg(any(test, fuzzing))]
pub use control::{ControlRequest, read_message};
pub use etcd::{EtcdCluster, EtcdOptions};
pub use mount::{MountRequest, mount_pool};
pub use mount_options::MountOptions;
pub use remount::remount_pool;
pub use requests::{is_served, pool_status, run_on_pool};
pub use serve::serve_disk;
pub use service::MountSettings;
pub use snapshots::ask_about_snapshots;
pub use unmount::{Scope, unmount_pool, unmount_regardless};
