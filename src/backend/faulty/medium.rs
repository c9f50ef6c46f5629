//! What a faulty disk holds, and what a power cut or rot does to it.

use std::mem::discriminant;

use rand::prelude::*;

use crate::format::Object;
use crate::prelude::*;

/// A flush that the disk acknowledges without making it, to show that tests notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SkippedFlush {
    NewFile,
    Append,
    Directory,
}

/// The work that a disk has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, derive_more::Add)]
pub struct Costs {
    pub bytes_read: usize,
    pub bytes_written: usize,
    /// Reads that do not begin where the last one ended.
    pub seeks: usize,
    /// Those that reach the device of a journaling filesystem, where any flush commits all names
    /// so far. `flushes.test.sh` counts them on real ones. A power cut here allows no such thing.
    pub flushes: usize,
    pub shards_listed: usize,
}

/// Outlives the power and the process.
#[derive(Clone, Default)]
pub struct Medium {
    /// As reads see them, flushed or not.
    pub objects: BTreeMap<Object, Vec<u8>>,
    pub unplugged: bool,
    /// What it holds as a bucket, in place of the above.
    pub bucket: super::bucket::FakeBucket,
    pub read_only: bool,
    /// It takes all other writes, and so stays online.
    pub refuses_shards: bool,
    pub skips: Option<SkippedFlush>,
    pub is_rotational: bool,
    pub has_old_server: bool,
    pub costs: Costs,
    /// Where the last read ended.
    head: Option<(Object, usize)>,
    has_uncommitted_names: bool,
    /// In bytes, with the reserve.
    pub capacity: Option<u64>,
    pub(super) reserved: u64,
    /// Files whose bytes are flushed only up to here.
    pub(super) flushed_len: BTreeMap<Object, usize>,
    /// Names whose directory has not been flushed, and what they meant when it last was.
    former: BTreeMap<Object, Option<Vec<u8>>>,
}

impl Medium {
    /// The free bytes, including the reserve.
    pub fn space_left(&self) -> u64 {
        let used = || self.objects.values().map(|file| file.len() as u64).sum();
        self.capacity.map_or(1 << 40, |capacity| capacity.saturating_sub(used()))
    }

    pub(super) fn count_read(&mut self, object: Object, ranges: &[Range<usize>]) {
        for range in ranges {
            let head = self.head.replace((object, range.end));
            self.costs.seeks += usize::from(head != Some((object, range.start)));
            self.costs.bytes_read += range.len();
        }
    }

    pub(super) fn count_flush(&mut self) {
        self.costs.flushes += 1;
        self.has_uncommitted_names = false;
    }

    /// Gives `object` new contents or none, until the power fails.
    pub(super) fn rebind(&mut self, object: Object, bytes: Option<Vec<u8>>) {
        let mut before = match bytes {
            Some(bytes) => self.objects.insert(object, bytes),
            None => self.objects.remove(&object),
        };
        if let (Some(file), Some(len)) = (&mut before, self.flushed_len.remove(&object)) {
            file.truncate(len);
        }
        self.former.entry(object).or_insert(before);
        self.has_uncommitted_names = true;
    }

    pub(super) fn flush_directory_of(&mut self, object: Object) {
        let directory = |object: &Object| match object {
            Object::Segment(_) => discriminant(&Object::Stamp),
            other => discriminant(other),
        };
        self.former.retain(|other, _| directory(other) != directory(&object));
        if self.has_uncommitted_names {
            self.count_flush();
        }
    }

    /// Each change that was not flushed is kept, torn or forgotten, whatever becomes of the others.
    pub fn cut_power(&mut self, rng: &mut impl Rng) {
        for (object, flushed) in std::mem::take(&mut self.flushed_len) {
            let Some(file) = self.objects.get_mut(&object).filter(|f| f.len() > flushed) else {
                continue;
            };
            let at = rng.random_range(flushed..file.len());
            match rng.random_range(0..5) {
                0 => {}
                1 => file.truncate(at),
                2 => file[at..].iter_mut().take(512).for_each(|byte| *byte = 0),
                _ => file.truncate(flushed),
            }
        }
        for (object, before) in std::mem::take(&mut self.former) {
            match before {
                _ if rng.random_ratio(1, 3) => None,
                Some(bytes) => self.objects.insert(object, bytes),
                None => self.objects.remove(&object),
            };
        }
    }

    /// Flips a bit in about half of the files.
    pub fn rot(&mut self, rng: &mut impl Rng) {
        for file in self.objects.values_mut() {
            if !file.is_empty() && rng.random() {
                let at = rng.random_range(0..file.len());
                file[at] ^= 1 << rng.random_range(0..8);
            }
        }
    }
}
