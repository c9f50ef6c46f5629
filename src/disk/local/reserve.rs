//! Space that is really set aside, in a file that gives way when a write finds the disk full.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::files::private_file;
use crate::disk::{DiskError, Result};

/// What a write may take beyond its bytes: an inode, a directory, a block of extents.
const OVERHEAD: u64 = 256 << 10;

/// A lock for each filesystem that is being written. Room that a reserve gives up is for its own
/// write, so other disks on that filesystem take none meanwhile.
static TURNS: Mutex<BTreeMap<u64, Weak<RwLock<()>>>> = Mutex::new(BTreeMap::new());

pub struct Reserve {
    path: PathBuf,
    resizing: Mutex<()>,
    /// What was last asked of a filesystem that cannot preallocate, which has to be taken on trust.
    assumed: AtomicU64,
}

impl Reserve {
    pub fn new(path: PathBuf) -> Self {
        Self { path, resizing: Mutex::default(), assumed: AtomicU64::new(0) }
    }

    /// A copy of the file may have its length and none of its blocks.
    pub fn held(&self) -> u64 {
        let found = fs::metadata(&self.path);
        let allocated = found.map_or(0, |file| file.len().min(file.blocks().saturating_mul(512)));
        allocated.max(self.assumed.load(Ordering::Relaxed))
    }

    /// Shrinks to `bytes`, or grows towards that by no more than is `free`.
    pub fn resize(&self, bytes: u64, free: u64) -> Result<()> {
        let turn = self.turn();
        let (_shared, _resizing) = (turn.read(), self.resizing.lock());
        let held = self.held();
        let target = bytes.min(held.saturating_add(free.saturating_sub(OVERHEAD)));
        if target == held {
            return Ok(());
        }
        let file = private_file().create(true).open(&self.path)?;
        if file.metadata()?.len() > target {
            file.set_len(target)?;
        }
        if target > 0 {
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, target) {
                Err(Errno::OPNOTSUPP) => self.assumed.store(target, Ordering::Relaxed),
                result => result.map_err(io::Error::from)?,
            }
        }
        Ok(())
    }

    /// Runs a write of `len` bytes, giving way to it for as long as more than `kept` is held.
    pub fn spend<T>(&self, len: u64, kept: u64, write: impl Fn() -> Result<T>) -> Result<T> {
        let turn = self.turn();
        let shared = turn.read();
        let mut result = write();
        drop(shared);
        let is_full = |result: &Result<T>| matches!(result, Err(DiskError::Full));
        if is_full(&result) {
            let _alone = turn.write();
            // The writes of others may have held room only for a moment.
            result = write();
            while is_full(&result) && self.give(len + OVERHEAD, kept).unwrap_or(false) {
                result = write();
            }
        }
        result
    }

    fn turn(&self) -> Arc<RwLock<()>> {
        let Some(Ok(home)) = self.path.parent().map(fs::metadata) else { return Arc::default() };
        let mut turns = TURNS.lock();
        turns.get(&home.dev()).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turn = Arc::default();
            turns.retain(|_, turn| turn.strong_count() > 0);
            turns.insert(home.dev(), Arc::downgrade(&turn));
            turn
        })
    }

    fn give(&self, bytes: u64, kept: u64) -> io::Result<bool> {
        let _resizing = self.resizing.lock();
        let file = private_file().open(&self.path)?;
        let len = file.metadata()?.len();
        if len <= kept {
            return Ok(false);
        }
        file.set_len(len.saturating_sub(bytes).max(kept))?;
        // Some filesystems reuse freed blocks only after their next commit.
        file.sync_all().map(|()| true)
    }
}
