//! A disk that is a directory on this machine.
//!
//! A deleted file still takes writes, and a path can come to mean another directory. So every
//! write checks, after its flush, that the claimed directory is still in place.

mod append;
mod buckets;
mod files;
mod names;
mod probe;
mod required;
mod reserve;
#[cfg(test)]
mod tests;
mod transfer;
mod writer;

use std::fs::{self, TryLockError};

use buckets::Buckets;
use files::{ignore_error, list, lock_holder, private_dir, private_file, still_linked, sync_dir};
pub use names::{LABEL_NAME, Names};
pub use probe::superblock_at;
pub use required::RequiredPath;
use reserve::Reserve;

use super::error::{DiskError, Result};
use super::filesystem::BackingFs;
use super::{
    Backend, Claims, DiskCapacity, DiskSpace, MAX_SEGMENT, ObjectStore, ProbeResult, RepairRoles,
    durable,
};
use crate::format::{KnownTerm, Object, PoolId, SegmentId, StripeId};
use crate::prelude::*;
use crate::sys::{IoStats, Operation, uncache};
use writer::Written;

pub struct LocalDisk {
    pool: PoolId,
    names: Names,
    required: RequiredPath,
    claim: Mutex<Option<Claim>>,
    buckets: Mutex<Buckets>,
    reserve: Reserve,
    /// Starts this process's temporary names, which tells them from those that a crash left.
    temporary_prefix: String,
    temporaries: AtomicU64,
    stats: IoStats,
}

struct Claim {
    /// Holds the lock, and keeps the directory's inode number from being reused.
    _home: File,
    inode: (u64, u64),
    /// False between `prepare` and the label.
    labelled: bool,
    adopted: bool,
}

impl LocalDisk {
    /// Stands for a disk whose place is not known.
    pub fn nowhere(pool: PoolId) -> Self {
        Self::new("/nonexistent".as_ref(), pool, RequiredPath::Nowhere)
    }

    pub fn new(root: &Path, pool: PoolId, required: RequiredPath) -> Self {
        let names = Names::new(root, pool);
        Self {
            pool,
            reserve: Reserve::new(&names.home),
            names,
            required,
            claim: Mutex::default(),
            buckets: Mutex::default(),
            temporary_prefix: format!("{}{:08x}-", names::TEMPORARY, rand::random::<u32>()),
            temporaries: AtomicU64::new(0),
            stats: IoStats::default(),
        }
    }

    /// Has it count along with others.
    pub fn counting_in(self, stats: &IoStats) -> Self {
        Self { stats: stats.clone(), ..self }
    }

    fn lock_home(&self, labelled: bool) -> Result<()> {
        self.release();
        let home = File::open(&self.names.home)?;
        let found = home.metadata()?;
        home.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DiskError::InUse(lock_holder(&found)),
            TryLockError::Error(error) => error.into(),
        })?;
        let inode = (found.dev(), found.ino());
        self.reserve.open()?;
        *self.buckets.lock() = Buckets::default();
        *self.claim.lock() = Some(Claim { _home: home, inode, labelled, adopted: false });
        Ok(())
    }

    /// Returns whether the disk has had its label.
    fn check_home(&self) -> Result<bool> {
        let claim = self.claim.lock().as_ref().map(|claim| (claim.inode, claim.labelled));
        let (inode, labelled) = claim.ok_or(DiskError::Gone)?;
        let in_place = self.names.home.metadata().is_ok_and(|now| (now.dev(), now.ino()) == inode);
        if in_place { Ok(labelled) } else { Err(DiskError::Gone) }
    }

    fn check_claim(&self) -> Result<()> {
        // Either may be the first file that an `rm -rf` of the disk removes.
        let whole = || [Object::Label, Object::Stamp].iter().all(|&o| self.names.path(o).exists());
        if !self.check_home()? || whole() { Ok(()) } else { Err(DiskError::Gone) }
    }

    fn store(
        &self,
        object: Object,
        parts: &[&[u8]],
        steps: impl Fn(&Self, Object, &[&[u8]]) -> Result<Written>,
    ) -> Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        self.check_claim()?;
        let write = || self.reserve.spend(object, len, || steps(self, object, parts));
        let written = self.stats.measure(Operation::Write, |_| len as usize, write)?;
        if let (Object::Label, Some(claim)) = (object, self.claim.lock().as_mut()) {
            claim.labelled = true;
        }
        still_linked(&written.file)?;
        self.check_claim()
    }

    fn remove_stale_temporaries(&self) -> Result<()> {
        let stale = |name: &str| {
            let ours = name.starts_with(&self.temporary_prefix);
            (name.starts_with(names::TEMPORARY) && !ours).then(|| self.names.home.join(name))
        };
        list(&self.names.home, stale)?.iter().try_for_each(|path| {
            Ok(ignore_error(ErrorKind::NotFound, fs::remove_file(path)).map(drop)?)
        })
    }
}

impl Backend for LocalDisk {
    fn io_stats(&self) -> Option<&IoStats> {
        Some(&self.stats)
    }

    fn directories(&self) -> Vec<&Path> {
        vec![&self.names.root, &self.names.home]
    }
}

impl Claims for LocalDisk {
    fn probe(&self) -> Result<ProbeResult> {
        probe::probe(self)
    }

    fn claim(&self, _: Option<KnownTerm>) -> Result<()> {
        self.lock_home(true)
    }

    fn release(&self) {
        self.claim.lock().take();
    }

    fn prepare(&self) -> Result<()> {
        if !matches!(self.probe()?, ProbeResult::Blank { .. }) {
            return Err(DiskError::Gone);
        }
        let new_dirs = self.names.home.ancestors().take_while(|path| !path.exists()).count();
        private_dir().recursive(true).create(&self.names.home)?;
        self.lock_home(false)?;
        // Leftover shards stay: their checksums show which are sound, and a stripe may need one.
        self.delete(Object::Label)?;
        for segment in self.list_segments()? {
            self.delete(Object::Segment(segment))?;
        }
        Ok(self.names.root.ancestors().take(new_dirs.max(1)).try_for_each(sync_dir)?)
    }

    fn test_write(&self) -> Result<()> {
        self.check_claim()?;
        if self.claim.lock().as_ref().is_some_and(|claim| !claim.adopted) {
            durable::adopt(self)?;
            self.remove_stale_temporaries()?;
            self.claim.lock().iter_mut().for_each(|claim| claim.adopted = true);
        }
        self.reserve.refill_inodes();
        let file = private_file().create(true).open(self.names.home.join(names::PROBE))?;
        file.write_all_at(&rand::random::<[u8; 8]>(), 0)?;
        Ok(file.sync_data()?)
    }
}

impl DiskCapacity for LocalDisk {
    fn space(&self) -> Result<DiskSpace> {
        Ok(self.reserve.space()?)
    }

    fn filesystem(&self) -> Result<Option<BackingFs>> {
        BackingFs::under(&self.names.root).map(Some)
    }

    fn capacity_when_blank(&self) -> Result<u64> {
        let nearest = self.names.root.ancestors().find(|path| path.exists());
        let found =
            rustix::fs::statvfs(nearest.ok_or(DiskError::Gone)?).map_err(io::Error::from)?;
        let blocks = if self.names.home.exists() { found.f_blocks } else { found.f_bavail };
        Ok(blocks.saturating_mul(found.f_frsize))
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.check_claim()?;
        self.reserve.resize(bytes)
    }
}

impl ObjectStore for LocalDisk {
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        self.store(object, parts, durable::put)
    }

    fn add_shard(&self, id: StripeId, parts: &[&[u8]]) -> Result<()> {
        self.store(Object::Shard(id), parts, |disk, object, parts| {
            // A damaged shard may have blocks that a read still needs.
            let steps = if disk.names.path(object).exists() { durable::put } else { durable::add };
            steps(disk, object, parts)
        })
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        if offset == 0 {
            return self.put(Object::Segment(segment), &[bytes]);
        }
        self.check_home()?;
        let append = || durable::append(self, Object::Segment(segment), offset, bytes);
        let append = || self.reserve.spend(Object::Segment(segment), bytes.len() as u64, append);
        let written = self.stats.measure(Operation::Sync, |_| bytes.len(), append);
        self.check_claim()?;
        still_linked(&written?.file)
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let read = || transfer::read(&File::open(self.names.path(object))?, ranges);
        Ok(self.stats.measure(Operation::Read, Bytes::len, read)?)
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        // A probe reads the label and the stamp, which are always cached.
        let is_counted = !matches!(object, Object::Label | Object::Stamp);
        let timer = is_counted.then(|| self.stats.begin(Operation::Read));
        let file = File::open(self.names.path(object))?;
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit as u64) as usize);
        file.take(limit as u64).read_to_end(&mut bytes)?;
        timer.inspect(|timer| timer.add_bytes(bytes.len()));
        Ok(bytes)
    }

    fn read_appended(&self, segment: SegmentId, offset: u64) -> Result<Vec<u8>> {
        let read = || {
            append::read_from(
                &File::open(self.names.path(Object::Segment(segment)))?,
                offset,
                MAX_SEGMENT,
            )
        };
        Ok(self.stats.measure(Operation::Read, Vec::len, read)?)
    }

    fn most_bytes_from(&self, object: Object, offset: u64) -> Result<usize> {
        Ok(self
            .names
            .path(object)
            .metadata()?
            .len()
            .saturating_sub(offset)
            .try_into()
            .unwrap_or(usize::MAX))
    }

    fn uncache(&self, object: Object) {
        uncache(&self.names.path(object));
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.check_claim()?;
        let (path, _timer) = (self.names.path(object), self.stats.begin(Operation::Other));
        // Puts off the slow part, freeing the blocks, until the buckets are unlocked.
        let _open = File::open(&path);
        Ok(match object {
            Object::Shard(_) => self.buckets.lock().remove(&path),
            _ => ignore_error(ErrorKind::NotFound, fs::remove_file(path)).map(drop),
        }?)
    }

    fn list_segments(&self) -> Result<Vec<SegmentId>> {
        list(&self.names.home, names::parse_segment)
    }

    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let buckets = list(&self.names.home, names::parse_bucket)?;
        for bucket in buckets.into_iter().filter(|&bucket| bucket >= names::bucket_start(start)) {
            let belongs = |&id: &StripeId| id >= start && names::bucket_start(id) == bucket;
            match list(&self.names.bucket(bucket), |n| names::parse_shard(n).filter(belongs)) {
                Ok(shards) if shards.is_empty() => {}
                Err(DiskError::Missing) => {}
                found => return found,
            }
        }
        Ok(Vec::new())
    }
}

impl RepairRoles for LocalDisk {}

/// Removes what a format that failed has left in `root`.
pub fn erase(root: &Path, pool: PoolId) {
    let names = Names::new(root, pool);
    if fs::remove_dir_all(&names.home).is_ok() {
        let _ = fs::remove_file(names.path(Object::Label));
    }
}
