//! A disk in memory, which tests can wipe, unplug, corrupt, and cut the power to.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::{Disk, DiskError, Found, Framed, Label, Object, Result, SegmentId, Space, StripeId};

/// Shared by a pool's disks: the number of writes until the power fails.
pub struct Power(AtomicI64);

impl Power {
    pub fn on() -> Arc<Self> {
        Arc::new(Self(AtomicI64::new(i64::MAX)))
    }

    pub fn cut_after(&self, writes: i64) {
        self.0.store(writes, Ordering::SeqCst);
    }

    pub fn is_cut(&self) -> bool {
        self.0.load(Ordering::SeqCst) < 0
    }
}

/// What a disk holds, which outlives the power and the process.
#[derive(Clone, Default)]
pub struct Platter {
    pub objects: BTreeMap<Object, Vec<u8>>,
    pub unplugged: bool,
    pub bytes_read: usize,
    claimed: bool,
}

pub struct FaultyDisk {
    pub platter: Arc<Mutex<Platter>>,
    pub power: Arc<Power>,
}

impl FaultyDisk {
    fn platter(&self) -> Result<MutexGuard<'_, Platter>> {
        let platter = self.platter.lock();
        if self.power.is_cut() || platter.unplugged { Err(no_power()) } else { Ok(platter) }
    }

    /// The write that the power fails in gets `false`, and may leave some of its effect.
    fn write(&self, effect: impl FnOnce(&mut Platter, bool) -> Result<()>) -> Result<()> {
        let mut platter = self.platter()?;
        if !platter.claimed {
            return Err(DiskError::Gone);
        }
        let whole = self.power.0.fetch_sub(1, Ordering::SeqCst) > 0;
        effect(&mut platter, whole)?;
        if whole { Ok(()) } else { Err(no_power()) }
    }

    fn list<T>(&self, pick: impl Fn(Object) -> Option<T>) -> Result<Vec<T>> {
        Ok(self.platter()?.objects.keys().copied().filter_map(pick).collect())
    }
}

fn no_power() -> DiskError {
    io::Error::other("no power").into()
}

impl Disk for FaultyDisk {
    fn probe(&self) -> Result<Found> {
        let Ok(platter) = self.platter() else { return Ok(Found::Unusable("unplugged".into())) };
        Ok(match platter.objects.get(&Object::Label).map(|bytes| Label::from_frame(bytes)) {
            Some(Ok(label)) => Found::Labelled { label, claimed: platter.claimed },
            _ => Found::Blank { activity: 0 },
        })
    }

    fn claim(&self) -> Result<()> {
        self.platter().map(|mut platter| platter.claimed = true)
    }

    fn release(&self) {
        self.platter.lock().claimed &= self.power.is_cut();
    }

    fn prepare(&self) -> Result<()> {
        self.platter()?.objects.retain(|object, _| matches!(object, Object::Shard(_)));
        self.claim()
    }

    fn test_write(&self) -> Result<()> {
        self.platter().map(drop)
    }

    fn space(&self) -> Result<Space> {
        Ok(Space { device: 0, total: 1 << 40, free: 1 << 40 })
    }

    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        let bytes = parts.concat();
        self.write(|platter, whole| {
            if whole || bytes.len() % 2 == 0 {
                platter.objects.insert(object, bytes);
            }
            Ok(())
        })
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        if offset == 0 {
            return self.put(Object::Segment(segment), &[bytes]);
        }
        self.write(|platter, whole| {
            let file = platter.objects.get_mut(&Object::Segment(segment));
            let file = file.filter(|file| file.len() as u64 == offset).ok_or(DiskError::Missing)?;
            file.extend_from_slice(if whole { bytes } else { &bytes[..bytes.len() / 2] });
            Ok(())
        })
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Vec<u8>> {
        let mut platter = self.platter()?;
        let file = platter.objects.get(&object).ok_or(DiskError::Missing)?;
        let pieces: Option<Vec<&[u8]>> =
            ranges.iter().map(|range| file.get(range.clone())).collect();
        let bytes = pieces.ok_or(DiskError::Corrupt("it is cut short"))?.concat();
        platter.bytes_read += bytes.len();
        Ok(bytes)
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        let platter = self.platter()?;
        let file = platter.objects.get(&object).ok_or(DiskError::Missing)?;
        Ok(file[..file.len().min(limit)].to_vec())
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write(|platter, _| {
            platter.objects.remove(&object);
            Ok(())
        })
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
