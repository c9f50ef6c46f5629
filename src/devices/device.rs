//! One location of a disk: its back end, and the queue that calls to it go through.

use super::queue::{IoQueue, PendingIo, Priority};
use crate::backend::{self, Backend, BackingFs, DiskError, LocalDisk, ProbeResult};
use crate::error::{PoolError, Result};
use crate::format::{Address, Epoch, FormatVersion, Label, PoolId, Stamp};
use crate::prelude::*;
use crate::sys::{DirectoryWatch, IoStats};

/// A location that may hold any of the pool's disks.
pub struct Device {
    name: String,
    backend: Arc<dyn Backend>,
    probing: Mutex<()>,
    queue: Arc<IoQueue>,
    /// Whether it needs no probes in the present standby.
    is_watched: AtomicBool,
}

impl Device {
    pub fn new(name: String, backend: Arc<dyn Backend>, timeout: Duration) -> Arc<Self> {
        let queue = IoQueue::new(timeout, if backend.is_remote() { SLOW_SERVER } else { SLOW });
        Arc::new(Self { name, backend, probing: Mutex::default(), queue, is_watched: false.into() })
    }

    /// Stands for a disk whose place is not known.
    pub fn nowhere(pool: PoolId, timeout: Duration) -> Arc<Self> {
        Self::new(String::new(), Arc::new(LocalDisk::nowhere(pool)), timeout)
    }

    pub fn server(&self) -> Option<&Address> {
        self.backend.server()
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    pub fn has_locks(&self) -> bool {
        self.backend.has_locks()
    }

    pub fn io_stats(&self) -> Option<&IoStats> {
        self.backend.io_stats()
    }

    /// Readies it for a standby, and returns whether `watch` will notice its loss.
    pub(super) fn stand_by(&self, watch: Option<Arc<DirectoryWatch>>) -> bool {
        let add = |watch: Arc<DirectoryWatch>| {
            let added = self.submit(move |disk| {
                let directories = disk.directories();
                Ok(!directories.is_empty() && directories.iter().all(|it| watch.add(it).is_ok()))
            });
            matches!(added.wait_at_most(SLOW), Some(Ok(true)))
        };
        self.is_watched.store(watch.is_some_and(add), Ordering::Relaxed);
        self.queue.note_standby();
        self.is_watched()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.is_watched.load(Ordering::Relaxed)
    }

    /// The location as users know it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs a call on one of the disk's own threads.
    pub fn submit<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static,
    ) -> PendingIo<T> {
        self.submit_as(Priority::User, call)
    }

    pub fn submit_as<T: Send + 'static>(
        &self,
        priority: Priority,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static,
    ) -> PendingIo<T> {
        let disk = self.backend.clone();
        self.queue.submit(self.backend.may_block(), priority, move || call(&*disk))
    }

    /// For calls that are already on one of the disk's threads, or that do no I/O.
    pub(super) fn backend(&self) -> &dyn Backend {
        &*self.backend
    }

    pub(super) fn queue(&self) -> &IoQueue {
        &self.queue
    }

    /// To be held from probing the disk until acting on what was found.
    pub(super) fn lock_for_probe(&self, timeout: Duration) -> Option<MutexGuard<'_, ()>> {
        self.probing.try_lock_for(timeout)
    }

    /// Fails if it is at a server that, as of its last probe, cannot serve this format.
    pub fn check_serves(&self, version: FormatVersion) -> backend::Result<()> {
        if self.backend.newest_format() < version { Err(DiskError::OldServer) } else { Ok(()) }
    }

    pub fn is_slow(&self) -> bool {
        self.queue.longest_wait() >= SLOW
    }

    /// The bytes that a new disk could hold here, or why none can be made.
    pub fn capacity_if_blank(&self, timeout: Duration) -> Result<u64, String> {
        let look = |disk: &dyn Backend| {
            Ok(match disk.probe()? {
                ProbeResult::Blank { .. } => Ok(disk.capacity_when_blank()?),
                ProbeResult::Labelled { label, .. } => {
                    Err(format!("it is labelled disk {}", label.slot))
                }
                ProbeResult::Unusable(why) | ProbeResult::TooNew(why) => Err(why),
            })
        };
        let looked = (!self.is_slow()).then(|| self.submit(look).wait_at_most(timeout)).flatten();
        looked.unwrap_or(Err(DiskError::Timeout)).map_err(|error| error.to_string())?
    }

    /// The filesystem at this location, or `None` if the back end cannot tell in time.
    pub fn filesystem(&self) -> Option<BackingFs> {
        self.submit(|disk| disk.filesystem()).wait_at_most(SLOW)?.ok().flatten()
    }

    /// The label of the pool's disk that is there, if one is, and how recent that disk is.
    pub fn identify(&self) -> Option<(Label, Recency)> {
        match self.submit(|disk| disk.probe()).wait() {
            Ok(ProbeResult::Labelled { label, stamp, .. }) => {
                Some((label, Recency::of(stamp.as_deref())))
            }
            _ => None,
        }
    }

    pub fn unfit(&self, why: impl ToString) -> PoolError {
        PoolError::Unfit(self.name.clone(), why.to_string())
    }

    /// Unlocks the disk. One that hangs stays locked, since a write to it may yet land.
    pub fn release(&self) {
        if !self.is_slow() {
            self.backend.release();
        }
    }
}

/// A disk whose call has taken this long is avoided, if others can do its work.
const SLOW: Duration = Duration::from_secs(1);

/// Readers wait less for a server, since one link can be far slower than the rest and still work.
const SLOW_SERVER: Duration = Duration::from_millis(250);

/// How late in the pool's history a disk was last stamped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Recency {
    commit_lsn: u64,
    epoch: Epoch,
}

impl Recency {
    pub fn of(stamp: Option<&Stamp>) -> Self {
        let of = |Stamp { watermarks, .. }: &Stamp| Self {
            commit_lsn: watermarks.commit_lsn.number,
            epoch: watermarks.term.epoch,
        };
        stamp.map(of).unwrap_or_default()
    }
}
