//! Preallocated space that is released when a write finds the disk full: blocks in one file, and
//! inodes in a few empty ones.

use std::fs;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::files::{ignore_error, private_file};
use super::names::{PROBE, RESERVE};
use crate::backend::error::{DiskError, Result};
use crate::backend::{DiskSpace, JOURNAL_RESERVE, STANDING_RESERVE};
use crate::format::Object;
use crate::prelude::*;
use crate::sys::{FsStats, device_id};

/// What a write may take beyond its bytes: an inode, a directory, a block of extents.
const OVERHEAD: u64 = 256 << 10;
/// Enough for the stripes that can be in memory and their directory, and for the journal's part.
const INODES: usize = 10;
/// Shards may not use these, so that a mount can still begin and commit a delete.
const JOURNAL_INODES: usize = 3;
/// A file, and a directory for it.
const INODES_PER_WRITE: u64 = 2;
/// An inode holds one shard, and no shard is larger.
const BYTES_PER_INODE: u64 = 3 << 20;

static FILESYSTEMS: Mutex<BTreeMap<u64, Weak<SharedReserves>>> = Mutex::new(BTreeMap::new());

/// What the reserves on one filesystem have in common.
#[derive(Default)]
struct SharedReserves {
    /// Space that a reserve gives up is for its own write, so other disks take none meanwhile.
    writing: RwLock<()>,
    /// The sum of their [`ReserveState::assumed`].
    assumed: AtomicU64,
}

pub struct Reserve {
    home: PathBuf,
    state: Mutex<ReserveState>,
    resizing: Mutex<()>,
}

#[derive(Default)]
struct ReserveState {
    filesystem: Arc<SharedReserves>,
    /// What was last asked of a filesystem that cannot preallocate. It still counts that as free.
    assumed: u64,
    inodes: usize,
}

impl ReserveState {
    fn assume(&mut self, bytes: u64) {
        let before = std::mem::replace(&mut self.assumed, bytes);
        self.filesystem.assumed.fetch_add(bytes.wrapping_sub(before), Ordering::Relaxed);
    }
}

impl Drop for ReserveState {
    fn drop(&mut self) {
        self.assume(0);
    }
}

impl Reserve {
    pub fn new(home: &Path) -> Self {
        Self { home: home.to_owned(), state: Mutex::default(), resizing: Mutex::default() }
    }

    /// Takes over what the directory holds now, which may be another one than before.
    pub fn open(&self) -> io::Result<()> {
        let number = FsStats::of(&self.home)?.number;
        let inodes = (0..INODES).take_while(|&index| self.inode_file(index).exists()).count();
        let mut all = FILESYSTEMS.lock();
        all.retain(|_, shared| shared.strong_count() > 0);
        let filesystem = all.get(&number).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(number, Arc::downgrade(&filesystem));
        *self.state.lock() = ReserveState { filesystem, assumed: 0, inodes };
        Ok(())
    }

    pub fn space(&self) -> io::Result<DiskSpace> {
        let FsStats { number, total, free, free_inodes } = self.capacity()?;
        let mut space = DiskSpace { device: device_id(number), total, free, reserved: self.held() };
        if let Some(inodes) = free_inodes {
            let unreserved = inodes.checked_sub((INODES - self.state.lock().inodes) as u64);
            space.free = free.min(unreserved.unwrap_or(0).saturating_mul(BYTES_PER_INODE));
            // Blocks that are set aside for users are of no use to them without inodes.
            if unreserved.is_none() {
                space.reserved = space.reserved.min(STANDING_RESERVE);
            }
        }
        Ok(space)
    }

    fn capacity(&self) -> io::Result<FsStats> {
        let capacity = FsStats::of(&self.home)?;
        let assumed = self.filesystem().assumed.load(Ordering::Relaxed);
        Ok(FsStats { free: capacity.free.saturating_sub(assumed), ..capacity })
    }

    fn filesystem(&self) -> Arc<SharedReserves> {
        self.state.lock().filesystem.clone()
    }

    fn held(&self) -> u64 {
        self.allocated().max(self.state.lock().assumed)
    }

    /// A copy of the file may have its length and none of its blocks.
    fn allocated(&self) -> u64 {
        let found = fs::metadata(self.home.join(RESERVE));
        found.map_or(0, |file| file.len().min(file.blocks().saturating_mul(512)))
    }

    /// Shrinks to `bytes`, or grows towards that by no more than is free.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        self.refill_inodes();
        let filesystem = self.filesystem();
        let (_shared, _resizing) = (filesystem.writing.read(), self.resizing.lock());
        let held = self.held();
        let target = bytes.min(held.saturating_add(self.capacity()?.free.saturating_sub(OVERHEAD)));
        if target != held && (self.state.lock().assumed > 0 || !self.allocate(target)?) {
            self.state.lock().assume(target);
        }
        Ok(())
    }

    /// Returns false if the filesystem cannot preallocate, which some say only by staying sparse.
    fn allocate(&self, bytes: u64) -> io::Result<bool> {
        let file = private_file().create(true).open(self.home.join(RESERVE))?;
        if file.metadata()?.len() > bytes {
            file.set_len(bytes)?;
        }
        if bytes > 0 {
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes) {
                Ok(()) | Err(Errno::OPNOTSUPP) => {}
                Err(error) => return Err(error.into()),
            }
        }
        if self.allocated() < bytes { file.set_len(0).map(|()| false) } else { Ok(true) }
    }

    /// Takes back as many of the inodes that it has given up as are free.
    pub fn refill_inodes(&self) {
        if self.state.lock().inodes == INODES {
            return;
        }
        let filesystem = self.filesystem();
        let (_shared, _resizing) = (filesystem.writing.read(), self.resizing.lock());
        let held = self.state.lock().inodes;
        let create =
            |&index: &usize| private_file().create(true).open(self.inode_file(index)).is_ok();
        let added = (held..INODES).take_while(create).count();
        self.state.lock().inodes = held + added;
    }

    /// Runs a write of `len` bytes to `object`, and gives way to it as far as that may use.
    pub fn spend<T>(&self, object: Object, len: u64, write: impl Fn() -> Result<T>) -> Result<T> {
        let filesystem = self.filesystem();
        let shared = filesystem.writing.read();
        let mut result = write();
        drop(shared);
        let is_full = |result: &Result<T>| matches!(result, Err(DiskError::Full));
        if is_full(&result) {
            let _alone = filesystem.writing.write();
            // The writes of others may have held space only for a moment.
            result = write();
            while is_full(&result) && self.give(object, len + OVERHEAD).unwrap_or(false) {
                result = write();
            }
        }
        result
    }

    fn give(&self, object: Object, bytes: u64) -> io::Result<bool> {
        let (_resizing, is_shard) = (self.resizing.lock(), matches!(object, Object::Shard(_)));
        // xfs has no inodes whenever it has no blocks, so blocks are still worth giving after them.
        let lacks_inodes =
            FsStats::of(&self.home)?.free_inodes.is_some_and(|free| free < INODES_PER_WRITE);
        let remove =
            |name| ignore_error(ErrorKind::NotFound, fs::remove_file(self.home.join(name)));
        Ok(lacks_inodes && self.give_inode(if is_shard { JOURNAL_INODES } else { 0 })?
            || self.give_blocks(bytes, if is_shard { JOURNAL_RESERVE } else { 0 })?
            // Version 1 set no inodes aside, and may have left the disk with none.
            || lacks_inodes && !is_shard && (remove(PROBE)? || remove(RESERVE)?))
    }

    fn give_inode(&self, kept: usize) -> io::Result<bool> {
        let held = self.state.lock().inodes;
        if held > kept {
            ignore_error(ErrorKind::NotFound, fs::remove_file(self.inode_file(held - 1)))?;
            self.state.lock().inodes = held - 1;
        }
        Ok(held > kept)
    }

    fn give_blocks(&self, bytes: u64, kept: u64) -> io::Result<bool> {
        let path = self.home.join(RESERVE);
        let len = path.metadata().map_or(0, |file| file.len());
        if len <= kept {
            return Ok(false);
        }
        let file = private_file().open(path)?;
        file.set_len(len.saturating_sub(bytes).max(kept))?;
        // Some filesystems reuse freed blocks only after their next commit.
        file.sync_all().map(|()| true)
    }

    fn inode_file(&self, index: usize) -> PathBuf {
        self.home.join(format!("{RESERVE}-{index}"))
    }
}
