//! Rewrites the parts of files that small overwrites have scattered, so that they read fast again.
//!
//! The list of them is only in memory: after a restart, a read that meets one lists it again.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use itertools::Itertools;
use parking_lot::Mutex;

use super::extents::{self, Extent};
use super::{Fs, FsError, Ino, Result};

const REGION: u64 = 16 << 20;
const MAX_REGIONS: usize = 65_536;
/// Extents are scattered if they are shorter than this on average. So a rewrite costs at most 32
/// times the 4 KiB overwrites that led to it.
const SHORT: u64 = 64 << 10;
/// And if there are this many.
const SEVERAL: usize = 8;
const EXTENTS_PER_LOOK: usize = 4096;

/// Files and the numbers of their regions that may be scattered.
#[derive(Default)]
pub struct Scattered(Mutex<BTreeSet<(Ino, u64)>>);

fn are_scattered(pieces: usize, bytes: u64) -> bool {
    pieces >= SEVERAL && bytes < pieces as u64 * SHORT
}

impl Scattered {
    pub fn note_overwrite(&self, ino: Ino, extent: Extent) {
        if u64::from(extent.location.len) < 2 * SHORT {
            self.note(ino, extent.start);
        }
    }

    pub fn note_read(&self, ino: Ino, range: &Range<u64>, pieces: usize) {
        if are_scattered(pieces, range.end.saturating_sub(range.start)) {
            self.note(ino, range.start);
        }
    }

    fn note(&self, ino: Ino, offset: u64) {
        let mut regions = self.0.lock();
        if regions.len() < MAX_REGIONS {
            regions.insert((ino, offset / REGION));
        }
    }
}

impl Fs {
    /// Looks at the listed regions of files that have not changed for `calm`, until it has rewritten
    /// one. Returns whether it has.
    pub fn defragment(&self, calm: Duration, stop: impl Fn() -> bool) -> Result<bool> {
        let (_compacting, mut start) = (self.compacting.lock(), Ino(0));
        // The old bytes keep their room until their stripes are compacted.
        while !stop() && self.meta.read(|view| self.meta.room(view)) >= 4 * REGION {
            let next = self.scattered.0.lock().range((start, 0)..).next().copied();
            let Some((ino, region)) = next else { break };
            let changed = match self.attributes(ino) {
                Err(FsError::NotFound) => None,
                found => Some(found?).filter(|inode| inode.links > 0).map(|inode| inode.changed),
            };
            if changed.is_some_and(|at| SystemTime::from(at).elapsed().is_ok_and(|age| age < calm))
            {
                start = Ino(ino.0 + 1);
                continue;
            }
            self.scattered.0.lock().remove(&(ino, region));
            let range = region * REGION..(region + 1).saturating_mul(REGION);
            if changed.is_some() && self.rewrite_if_scattered(ino, range, &stop)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn rewrite_if_scattered(
        &self,
        ino: Ino,
        mut range: Range<u64>,
        stop: &impl Fn() -> bool,
    ) -> Result<bool> {
        let mut rewritten = false;
        while !range.is_empty() {
            let found = self
                .meta
                .read(|v| extents::overlapping(v, ino, range.clone(), EXTENTS_PER_LOOK))?;
            let found = found.iter().filter_map(|extent| extent.clip(range.clone())).collect_vec();
            range.start = found.last().map_or(range.end, |last| last.end());
            // Extents with a hole between them cannot be joined.
            let joints = found.iter().tuple_windows().filter(|(a, b)| a.end() == b.start).count();
            if are_scattered(joints, found.iter().map(|e| u64::from(e.location.len)).sum()) {
                self.relocate(found.into_iter().map(|extent| Ok((ino, extent))), stop)?;
                rewritten = true;
            }
        }
        Ok(rewritten)
    }
}
