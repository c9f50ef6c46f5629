//! What faces the kernel and the commands, and stays when a mount opens its pool anew.

use crate::admin::status::Warning;
use crate::daemon::control::{ControlChannel, ControlReply};
use crate::fs::Fs;
use crate::fuse::{KernelChannel, Served, SharedMode};
use crate::prelude::*;
use crate::sys::{IoStats, escape_path};

const MAX_WATCHERS: usize = 32;

pub struct Frontend {
    pub served: Arc<Served>,
    /// Connected while the pool is mounted.
    pub kernel: KernelChannel,
    pub mode: SharedMode,
    /// Of the kernel's requests.
    pub stats: IoStats,
    pub(super) mount_path: Option<PathBuf>,
    /// As the status has it.
    pub(super) mount_point: Option<String>,
    /// Those about the mount's role.
    pub warnings: Mutex<Vec<Warning>>,
    /// Clients that wait for the end of the mount.
    watchers: Mutex<Vec<ControlChannel>>,
}

impl Frontend {
    pub(super) fn new(fs: Arc<Fs>, mount_point: Option<&Path>) -> Arc<Self> {
        let (served, (kernel, mode, stats, warnings, watchers)) =
            (Served::new(fs), Default::default());
        let (mount_path, mount_point) = (mount_point.map(Into::into), mount_point.map(escape_path));
        Arc::new(Self { served, kernel, mode, stats, mount_path, mount_point, warnings, watchers })
    }

    pub(super) fn add_watcher(&self, channel: ControlChannel) {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| !watcher.is_closed());
        let synced =
            ControlReply::Synced { pid: std::process::id(), mount_point: self.mount_point.clone() };
        if watchers.len() < MAX_WATCHERS && channel.send(&synced).is_ok() {
            watchers.push(channel);
        }
    }

    pub(super) fn tell_watchers(&self, reply: &ControlReply) {
        self.watchers.lock().retain(|watcher| watcher.send(reply).is_ok());
    }
}
