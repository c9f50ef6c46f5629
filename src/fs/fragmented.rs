//! Rewrites the parts of files that small overwrites have fragmented, so that they read fast again.
//!
//! The list of them is only in memory: after a restart, a read that meets one lists it again.

use super::error::{FsError, Result};
use super::extents::{self, Extent};
use super::references;
use super::relocate::{Piece, relocate};
use super::{ShouldStop, inode};
use crate::format::Ino;
use crate::kv::View;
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
    pub fn note_overwrite(&self, ino: Ino, start: u64, len: u32) {
        if u64::from(len) < 2 * SHORT {
            self.note(ino, start);
        }
    }

    pub fn note_read(&self, ino: Ino, range: &Range<u64>, pieces: usize) {
        if are_fragmented(pieces, range.end.saturating_sub(range.start)) {
            self.note(ino, range.start);
        }
    }

    fn note(&self, ino: Ino, offset: u64) {
        let mut regions = self.0.lock();
        if regions.len() < MAX_REGIONS && ino.snapshot().is_none() {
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
        let (found, last) = volume.read(|view| unshared(view, ino, range.clone()))?;
        range.start = last.unwrap_or(range.end);
        // Extents with a hole between them cannot be joined, and those that a snapshot keeps apart may
        // adjoin already.
        let joints = found
            .iter()
            .tuple_windows()
            .filter(|(a, b)| a.end() == b.start() && !a.adjoins(**b))
            .count();
        if are_fragmented(joints, found.iter().map(|it| it.len()).sum()) {
            relocate(volume, found.into_iter().map(|extent| Ok(Piece::unshared(extent))), stop)?;
            rewritten = true;
        }
    }
    Ok(rewritten)
}

/// Some extents from the start of `range`, and where the look has ended. Those that share bytes with a
/// clone are left out, since a copy of them would take more space.
fn unshared(view: &View, ino: Ino, range: Range<u64>) -> Result<(Vec<Extent>, Option<u64>)> {
    let (found, mut kept) =
        (extents::overlapping(view.live(), ino, range.clone(), EXTENTS_PER_LOOK)?, Vec::new());
    for extent in found.iter().filter_map(|extent| extent.clip(range.clone())) {
        if references::shared_in(view, extent.location)?.is_empty() {
            kept.push(extent);
        }
    }
    Ok((kept, found.last().map(|last| last.end())))
}
