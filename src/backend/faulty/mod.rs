//! A disk in memory that fails the Nth call, tears writes, flips bits and forgets what was not
//! flushed. It takes the same steps to a durable file as a real one.

mod bucket;
mod medium;
mod plan;
mod store;

pub use medium::{Costs, Medium, SkippedFlush};
pub use plan::FaultPlan;
pub use store::FaultyStore;

use super::durable::{self, FileOps};
use super::error::{DiskError, Result};
use super::filesystem::BackingFs;
use super::superblock::Superblock;
use super::{
    Backend, Claims, DiskCapacity, DiskSpace, JOURNAL_RESERVE, ObjectStore, ProbeResult,
    RepairRoles,
};
use crate::format::{FormatVersion, KnownTerm, Object, PoolId, SegmentId, StripeId};
use crate::prelude::*;

pub struct FaultyDisk {
    pool: PoolId,
    medium: Arc<Mutex<Medium>>,
    plan: Arc<FaultPlan>,
    claimed: AtomicBool,
}

pub enum FaultyFile {
    New {
        bytes: Vec<u8>,
        flushed: bool,
    },
    /// With the kind of flush that it is waiting for.
    Named(Object, SkippedFlush),
}

impl FaultyDisk {
    pub fn new(pool: PoolId, medium: Arc<Mutex<Medium>>, plan: Arc<FaultPlan>) -> Self {
        Self { pool, medium, plan, claimed: AtomicBool::new(false) }
    }

    fn reach(&self, writes: bool) -> Result<MutexGuard<'_, Medium>> {
        let medium = self.medium.lock();
        if medium.unplugged {
            return Err(DiskError::Gone);
        }
        self.plan.call(writes)?;
        if writes && medium.read_only {
            return Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into());
        }
        Ok(medium)
    }

    /// A wiped disk has no reserve, so that stands in for the pool's directory on it.
    fn write(&self) -> Result<MutexGuard<'_, Medium>> {
        let medium = self.reach(true)?;
        if self.is_claimed(&medium) { Ok(medium) } else { Err(DiskError::Gone) }
    }

    fn is_claimed(&self, medium: &Medium) -> bool {
        self.claimed.load(Ordering::SeqCst) && medium.reserved > 0
    }

    fn check_space(&self, bytes: u64) -> Result<()> {
        if self.medium.lock().space_left() < bytes { Err(DiskError::Full) } else { Ok(()) }
    }

    fn check_space_for(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        let kept = if matches!(object, Object::Shard(_)) { JOURNAL_RESERVE } else { 0 };
        self.check_space(kept + parts.iter().map(|part| part.len() as u64).sum::<u64>())
    }

    fn list<T>(&self, pick: impl Fn(Object) -> Option<T>) -> Result<Vec<T>> {
        Ok(self.reach(false)?.objects.keys().copied().filter_map(pick).collect())
    }
}

impl FileOps for FaultyDisk {
    type File = FaultyFile;

    fn create(&self, parts: &[&[u8]]) -> Result<FaultyFile> {
        let bytes = parts.concat();
        self.write()?.costs.bytes_written += bytes.len();
        Ok(FaultyFile::New { bytes, flushed: false })
    }

    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<FaultyFile> {
        let medium = &mut *self.write()?;
        let file = medium.objects.get_mut(&object).ok_or(DiskError::Missing)?;
        if file.len() as u64 != offset {
            return Err(DiskError::Corrupt("the journal has the wrong length"));
        }
        medium.flushed_len.entry(object).or_insert(file.len());
        file.extend_from_slice(bytes);
        medium.costs.bytes_written += bytes.len();
        Ok(FaultyFile::Named(object, SkippedFlush::Append))
    }

    fn flush(&self, file: &mut FaultyFile) -> Result<()> {
        let mut medium = self.write()?;
        match file {
            FaultyFile::New { flushed, .. } => {
                *flushed = medium.skips != Some(SkippedFlush::NewFile)
            }
            FaultyFile::Named(_, kind) if medium.skips == Some(*kind) => {}
            FaultyFile::Named(object, _) => _ = medium.flushed_len.remove(object),
        }
        medium.count_flush();
        Ok(())
    }

    fn rename(&self, file: &mut FaultyFile, object: Object) -> Result<()> {
        let mut medium = self.write()?;
        let FaultyFile::New { bytes, flushed } = file else { panic!("it has a name already") };
        medium.rebind(object, Some(std::mem::take(bytes)));
        if !*flushed {
            medium.flushed_len.insert(object, 0);
        }
        *file = FaultyFile::Named(object, SkippedFlush::NewFile);
        Ok(())
    }

    fn flush_name(&self, object: Object) -> Result<()> {
        let mut medium = self.write()?;
        if medium.skips != Some(SkippedFlush::Directory) {
            medium.flush_directory_of(object);
        }
        Ok(())
    }
}

impl Backend for FaultyDisk {
    fn may_block(&self) -> bool {
        false
    }

    fn newest_format(&self) -> FormatVersion {
        if self.medium.lock().has_old_server { FormatVersion::V1 } else { FormatVersion::NEWEST }
    }
}

impl Claims for FaultyDisk {
    fn probe(&self) -> Result<ProbeResult> {
        let (unplugged, claimed) = {
            let medium = self.medium.lock();
            (medium.unplugged, self.is_claimed(&medium))
        };
        if unplugged {
            return Ok(ProbeResult::Unusable("unplugged".into()));
        }
        Ok(Superblock::read(self)?
            .identify(self.pool, claimed)
            .unwrap_or(ProbeResult::Blank { activity: 0 }))
    }

    fn claim(&self, _: Option<KnownTerm>) -> Result<()> {
        self.reach(false).map(|_| self.claimed.store(true, Ordering::SeqCst))
    }

    fn release(&self) {
        self.claimed.store(false, Ordering::SeqCst);
    }

    fn prepare(&self) -> Result<()> {
        self.reach(true)?.reserved = 1;
        self.claim(None)?;
        self.delete(Object::Label)?;
        self.list_segments()?.into_iter().try_for_each(|id| self.delete(Object::Segment(id)))?;
        self.flush_name(Object::Label)
    }

    fn test_write(&self) -> Result<()> {
        durable::adopt(self)
    }
}

impl DiskCapacity for FaultyDisk {
    fn space(&self) -> Result<DiskSpace> {
        let medium = self.reach(false)?;
        let (space_left, total) = (medium.space_left(), medium.capacity.unwrap_or(1 << 40));
        let (device, reserved) =
            (Arc::as_ptr(&self.medium) as u64, medium.reserved.min(space_left));
        Ok(DiskSpace { device, total, free: space_left - reserved, reserved })
    }

    fn filesystem(&self) -> Result<Option<BackingFs>> {
        let is_rotational = self.medium.lock().is_rotational;
        is_rotational.then(|| self.space().map(BackingFs::spinning)).transpose()
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.write().map(|mut medium| medium.reserved = bytes)
    }
}

impl ObjectStore for FaultyDisk {
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        self.check_space_for(object, parts)?;
        durable::put(self, object, parts).map(drop)
    }

    fn add_shard(&self, id: StripeId, parts: &[&[u8]]) -> Result<()> {
        let object = Object::Shard(id);
        self.check_space_for(object, parts)?;
        if self.medium.lock().refuses_shards {
            return Err(io::Error::other("a bad directory").into());
        }
        let is_there = self.medium.lock().objects.contains_key(&object);
        if is_there { durable::put(self, object, parts) } else { durable::add(self, object, parts) }
            .map(drop)
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.check_space(bytes.len() as u64)?;
        match offset {
            0 => self.put(Object::Segment(segment), &[bytes]),
            _ => durable::append(self, Object::Segment(segment), offset, bytes).map(drop),
        }
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let mut medium = self.reach(false)?;
        let file = medium.objects.get(&object).ok_or(DiskError::Missing)?;
        let pieces: Option<Vec<&[u8]>> =
            ranges.iter().map(|range| file.get(range.clone())).collect();
        let bytes = pieces.ok_or(DiskError::Corrupt("it is cut short"))?.concat();
        medium.count_read(object, ranges);
        Ok(bytes.into())
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        let medium = self.reach(false)?;
        let file = medium.objects.get(&object).ok_or(DiskError::Missing)?;
        Ok(file[..file.len().min(limit)].to_vec())
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write().map(|mut medium| medium.rebind(object, None))
    }

    fn list_segments(&self) -> Result<Vec<SegmentId>> {
        self.list(|object| if let Object::Segment(id) = object { Some(id) } else { None })
    }

    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let mut shards = self.list(|object| match object {
            Object::Shard(id) if id >= start => Some(id),
            _ => None,
        })?;
        // Short pages make callers go through their paging.
        shards.truncate(3);
        self.medium.lock().costs.shards_listed += shards.len();
        Ok(shards)
    }
}

impl RepairRoles for FaultyDisk {}
