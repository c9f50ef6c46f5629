//! Gives back the space of deleted and overwritten bytes, merges tiny stripes, and joins scattered
//! extents.

use std::mem;
use std::time::Duration;

use super::Stop;
use super::pace::{Gauge, Pacer};
use crate::disk::StripeId;
use crate::fs::{Fs, Result};
use crate::meta::Space;

/// Stripes are picked this long before they are copied, since a delete that is under way will
/// free most of them with no copying.
const SETTLE: Duration = Duration::from_secs(3);
const STRIPES_PER_STEP: usize = 64;
/// The result of a merge may be tiny again, so this many wait for each other.
const TINY_PER_MERGE: usize = 16;
/// While users are busy, dead bytes stay until they pass this share of the live ones.
const BUSY_DEAD_PERCENT: u64 = 40;
/// From there until they equal the live ones or the unused room, it rests this many times as long
/// as users were busy. Their `fsync` waits for a seal of whatever has just been copied.
const REST_FACTOR: u32 = 5;

pub struct Compactor {
    picked: Vec<StripeId>,
    users: Gauge,
}

impl Compactor {
    pub fn new(fs: &Fs) -> Self {
        Self { picked: Vec::new(), users: Gauge::new(fs) }
    }

    pub fn step(&mut self, fs: &Fs, stop: &Stop) -> Result<Duration> {
        // While a disk is away a copy is narrow, and would have to be made again.
        let yields = || stop.is_set() || !fs.meta.is_writable() || !fs.meta.store.is_complete();
        if yields() {
            return Ok(SETTLE);
        }
        // This goes first, since it leaves little of the stripes that it reads to be compacted.
        if fs.defragment(SETTLE, yields)? && !self.users.is_busy(fs) {
            return Ok(Duration::ZERO);
        }
        let picked = mem::take(&mut self.picked);
        // Going on from the last one keeps stripes that cannot be read from blocking the rest.
        let start = picked.last().map(|last| last.next()).unwrap_or_default();
        self.picked = fs.meta.read(|view| view.wasteful(start, STRIPES_PER_STEP))?;
        let space = fs.space()?;
        let may_wait = space.dead / BUSY_DEAD_PERCENT <= space.used / 100;
        let pacer = Pacer::new(fs, REST_FACTOR);
        let can_afford_rest = |now: Space| now.dead <= now.used.min(now.free / 2);
        let postpones = || {
            yields()
                || may_wait && self.users.is_busy(fs)
                || fs.space().is_ok_and(can_afford_rest) && pacer.rest(stop)
        };
        if !picked.is_empty() && !postpones() {
            log::debug!("compacting {} stripes", picked.len());
            fs.compact(&picked, postpones)?;
            log::debug!("the compaction is done");
        }
        let tiny = fs.meta.read(|view| view.tiny(STRIPES_PER_STEP))?;
        if tiny.len() >= TINY_PER_MERGE {
            fs.compact(&tiny, yields)?;
        }
        Ok(SETTLE)
    }
}
