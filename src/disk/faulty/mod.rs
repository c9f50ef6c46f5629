//! A disk in memory that fails the Nth call, tears writes, flips bits and forgets what was not
//! flushed. It takes the same steps to a durable file as a real one.

mod platter;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

pub use platter::{Platter, Skipped};

use super::JOURNAL_RESERVE;
use super::durable::{self, Files};
use super::{
    Disk, DiskError, Found, Object, Papers, PoolId, Result, SegmentId, Space, Standing, StripeId,
};

/// One process's time with a pool's disks, and the faults that are in store for it.
#[derive(Default)]
pub struct Life(Mutex<Plan>);

#[derive(Default)]
struct Plan {
    calls_until_failure: Option<u64>,
    writes_until_crash: Option<u64>,
    failed: bool,
    crashed: bool,
}

/// Returns whether the count has just run out.
fn count_down(left: &mut Option<u64>) -> bool {
    let due = *left == Some(0);
    *left = left.and_then(|count| count.checked_sub(1));
    due
}

impl Life {
    /// The step after these many that write does not happen, and neither does any call after it.
    pub fn crash_after(&self, writes: u64) {
        self.0.lock().writes_until_crash = Some(writes);
    }

    /// The call after these many gives an I/O error, once.
    pub fn fail_after(&self, calls: u64) {
        self.0.lock().calls_until_failure = Some(calls);
    }

    pub fn crash(&self) {
        self.0.lock().crashed = true;
    }

    pub fn has_crashed(&self) -> bool {
        self.0.lock().crashed
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().failed
    }

    fn call(&self, writes: bool) -> Result<()> {
        let plan = &mut *self.0.lock();
        plan.crashed |= writes && count_down(&mut plan.writes_until_crash);
        let fails = count_down(&mut plan.calls_until_failure);
        plan.failed |= fails;
        if plan.crashed || fails { Err(io::Error::other("a planned fault").into()) } else { Ok(()) }
    }
}

pub struct FaultyDisk {
    pool: PoolId,
    platter: Arc<Mutex<Platter>>,
    life: Arc<Life>,
    claimed: AtomicBool,
}

pub enum Written {
    New { bytes: Vec<u8>, flushed: bool },
    Extended(Object),
}

impl FaultyDisk {
    pub fn new(pool: PoolId, platter: Arc<Mutex<Platter>>, life: Arc<Life>) -> Self {
        Self { pool, platter, life, claimed: AtomicBool::new(false) }
    }

    fn reach(&self, writes: bool) -> Result<MutexGuard<'_, Platter>> {
        let platter = self.platter.lock();
        if platter.unplugged {
            return Err(DiskError::Gone);
        }
        self.life.call(writes)?;
        if writes && platter.read_only {
            return Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into());
        }
        Ok(platter)
    }

    /// A wiped disk has no reserve, so that stands in for the pool's directory on it.
    fn write(&self) -> Result<MutexGuard<'_, Platter>> {
        let platter = self.reach(true)?;
        if self.is_claimed(&platter) { Ok(platter) } else { Err(DiskError::Gone) }
    }

    fn is_claimed(&self, platter: &Platter) -> bool {
        self.claimed.load(Ordering::SeqCst) && platter.reserved > 0
    }

    fn check_room(&self, bytes: u64) -> Result<()> {
        if self.platter.lock().room() < bytes { Err(DiskError::Full) } else { Ok(()) }
    }

    fn list<T>(&self, pick: impl Fn(Object) -> Option<T>) -> Result<Vec<T>> {
        Ok(self.reach(false)?.objects.keys().copied().filter_map(pick).collect())
    }
}

impl Files for FaultyDisk {
    type File = Written;

    fn create(&self, parts: &[&[u8]]) -> Result<Written> {
        self.write().map(|_| Written::New { bytes: parts.concat(), flushed: false })
    }

    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<Written> {
        let platter = &mut *self.write()?;
        let file = platter.objects.get_mut(&object).ok_or(DiskError::Missing)?;
        if file.len() as u64 != offset {
            return Err(DiskError::Corrupt("the journal has the wrong length"));
        }
        platter.flushed_len.entry(object).or_insert(file.len());
        file.extend_from_slice(bytes);
        Ok(Written::Extended(object))
    }

    fn flush(&self, file: &mut Written) -> Result<()> {
        let mut platter = self.write()?;
        match file {
            Written::New { flushed, .. } => *flushed = platter.skips != Some(Skipped::NewFile),
            Written::Extended(_) if platter.skips == Some(Skipped::Append) => {}
            Written::Extended(object) => _ = platter.flushed_len.remove(object),
        }
        Ok(())
    }

    fn rename(&self, file: &mut Written, object: Object) -> Result<()> {
        let mut platter = self.write()?;
        let Written::New { bytes, flushed } = file else { panic!("it has a name already") };
        platter.rebind(object, Some(std::mem::take(bytes)));
        if !*flushed {
            platter.flushed_len.insert(object, 0);
        }
        Ok(())
    }

    fn flush_name(&self, object: Object) -> Result<()> {
        let mut platter = self.write()?;
        if platter.skips != Some(Skipped::Directory) {
            platter.flush_directory_of(object);
        }
        Ok(())
    }
}

impl Disk for FaultyDisk {
    fn may_block(&self) -> bool {
        false
    }

    fn probe(&self) -> Result<Found> {
        let (unplugged, claimed) = {
            let platter = self.platter.lock();
            (platter.unplugged, self.is_claimed(&platter))
        };
        if unplugged {
            return Ok(Found::Unusable("unplugged".into()));
        }
        Ok(Papers::read(self)?.verdict(self.pool, claimed).unwrap_or(Found::Blank { activity: 0 }))
    }

    fn claim(&self, _: Option<Standing>) -> Result<()> {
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

    fn space(&self) -> Result<Space> {
        let platter = self.reach(false)?;
        let (room, total) = (platter.room(), platter.capacity.unwrap_or(1 << 40));
        let (device, reserved) = (Arc::as_ptr(&self.platter) as u64, platter.reserved.min(room));
        Ok(Space { device, total, free: room - reserved, reserved })
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.write().map(|mut platter| platter.reserved = bytes)
    }

    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        let kept = if matches!(object, Object::Shard(_)) { JOURNAL_RESERVE } else { 0 };
        self.check_room(kept + parts.iter().map(|part| part.len() as u64).sum::<u64>())?;
        durable::put(self, object, parts).map(drop)
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.check_room(bytes.len() as u64)?;
        match offset {
            0 => self.put(Object::Segment(segment), &[bytes]),
            _ => durable::append(self, Object::Segment(segment), offset, bytes).map(drop),
        }
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let mut platter = self.reach(false)?;
        let file = platter.objects.get(&object).ok_or(DiskError::Missing)?;
        let pieces: Option<Vec<&[u8]>> =
            ranges.iter().map(|range| file.get(range.clone())).collect();
        let bytes = pieces.ok_or(DiskError::Corrupt("it is cut short"))?.concat();
        platter.bytes_read += bytes.len();
        Ok(bytes.into())
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        let platter = self.reach(false)?;
        let file = platter.objects.get(&object).ok_or(DiskError::Missing)?;
        Ok(file[..file.len().min(limit)].to_vec())
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write().map(|mut platter| platter.rebind(object, None))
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
        Ok(shards)
    }
}
