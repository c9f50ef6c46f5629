//! Rewrites the parts of files that small overwrites have fragmented, so that they read fast again.
//!
//! The list of them is only in memory: after a restart, a read that meets one lists it again.

use super::error::{FsError, Result};
use super::extents::{self, Extent};
use super::relocate::relocate;
use super::{ShouldStop, inode};
use crate::format::Ino;
use crate::prelude::*;
use crate::volume::Volume;

const REGION: u64 = 16 << 20;
const MAX_REGIONS: usize = 65_536;
/// Extents are fragmented if they are shorter than this on average. So a rewrite costs at most 32
/// times the 4 KiB overwrites that led to it.
const SHORT: u64 = 64 << 10;
/// Fewer extents than this never count as fragmented.
const SEVERAL: usize = 8;
const EXTENTS_PER_LOOK: usize = 4096;

/// Files and the numbers of their regions that may be fragmented.
#[derive(Default)]
pub struct FragmentedRegions(Mutex<BTreeSet<(Ino, u64)>>);

fn are_fragmented(pieces: usize, bytes: u64) -> bool {
    pieces >= SEVERAL && bytes < pieces as u64 * SHORT
}

impl FragmentedRegions {
    pub fn note_overwrite(&self, ino: Ino, extent: Extent) {
        if u64::from(extent.location.len) < 2 * SHORT {
            self.note(ino, extent.start);
        }
    }

    pub fn note_read(&self, ino: Ino, range: &Range<u64>, pieces: usize) {
        if are_fragmented(pieces, range.end.saturating_sub(range.start)) {
            self.note(ino, range.start);
        }
    }

    fn note(&self, ino: Ino, offset: u64) {
        let mut regions = self.0.lock();
        if regions.len() < MAX_REGIONS {
            regions.insert((ino, offset / REGION));
        }
    }

    /// Goes through the listed regions of files that have not changed for `idle`, until it has
    /// rewritten one. Returns whether it has.
    pub fn rewrite_next(&self, volume: &Volume, idle: Duration, stop: ShouldStop) -> Result<bool> {
        let mut start = Ino(0);
        // The old bytes keep their space until their stripes are compacted.
        while !stop() && volume.space().writable_bytes() >= 4 * REGION {
            let next = self.0.lock().range((start, 0)..).next().copied();
            let Some((ino, region)) = next else { break };
            let changed = match volume.read(|view| inode::load(view, ino)) {
                Err(FsError::NotFound) => None,
                found => Some(found?).filter(|inode| inode.links > 0).map(|inode| inode.changed),
            };
            if changed.is_some_and(|at| SystemTime::from(at).elapsed().is_ok_and(|age| age < idle))
            {
                start = Ino(ino.0 + 1);
                continue;
            }
            self.0.lock().remove(&(ino, region));
            let range = region * REGION..(region + 1).saturating_mul(REGION);
            if changed.is_some() && rewrite(volume, ino, range, stop)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Leaves alone what is not fragmented, and returns whether anything was.
fn rewrite(volume: &Volume, ino: Ino, mut range: Range<u64>, stop: ShouldStop) -> Result<bool> {
    let mut rewritten = false;
    while !range.is_empty() {
        let found =
            volume.read(|v| extents::overlapping(v, ino, range.clone(), EXTENTS_PER_LOOK))?;
        let found = found.iter().filter_map(|extent| extent.clip(range.clone())).collect_vec();
        range.start = found.last().map_or(range.end, |last| last.end());
        // Extents with a hole between them cannot be joined.
        let joints = found.iter().tuple_windows().filter(|(a, b)| a.end() == b.start).count();
        if are_fragmented(joints, found.iter().map(|e| u64::from(e.location.len)).sum()) {
            relocate(volume, found.into_iter().map(|extent| Ok((ino, extent))), stop)?;
            rewritten = true;
        }
    }
    Ok(rewritten)
}
