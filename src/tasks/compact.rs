//! Gives back the space of deleted and overwritten bytes, merges tiny stripes, and joins fragmented
//! extents.

use super::runner::Stop;
use super::throttle::{Step, Throttle};
use crate::format::StripeId;
use crate::fs::{Fs, Result};
use crate::prelude::*;
use crate::volume::PoolSpace;

/// Stripes are picked this long before they are copied, since a delete that is under way will
/// free most of them with no copying.
const SETTLE: Duration = Duration::from_secs(3);
const STRIPES_PER_STEP: usize = 64;
/// The result of a merge may be tiny again, so this many wait for each other.
const TINY_PER_MERGE: usize = 16;
/// While users are busy, dead bytes stay until they pass this share of the live ones.
const BUSY_DEAD_PERCENT: u64 = 40;
/// Compaction rests this many times as long as users were busy, because their `fsync` must wait for
/// whatever it has just copied. It stops resting once there are more dead bytes than live ones, or
/// than half of the free space.
const REST_FACTOR: u32 = 5;

pub struct CompactionTask {
    picked: Vec<StripeId>,
    /// This step lasts as long as the task, so it also sees users' load between two compactions.
    users: Step,
}

impl CompactionTask {
    pub fn new(fs: &Fs) -> Self {
        Self { picked: Vec::new(), users: Throttle::default().begin_step(fs.load()) }
    }

    pub fn step(&mut self, fs: &Fs, stop: &Stop) -> Result<Duration> {
        // While a disk is away a copy is narrow, and would have to be made again.
        let yields =
            || stop.is_set() || !fs.volume().is_writable() || !fs.volume().devices().is_complete();
        let has_room = || fs.space().is_ok_and(|now| now.dead <= now.free / 2);
        let waits_for_burst = || self.users.users_are_in_burst() && has_room();
        if yields() || waits_for_burst() {
            return Ok(SETTLE);
        }
        // This goes first, since it leaves little of the stripes that it reads to be compacted.
        if fs.compactor().defragment(SETTLE, yields)? && !self.users.users_are_busy() {
            return Ok(Duration::ZERO);
        }
        let picked = mem::take(&mut self.picked);
        // Going on from the last one keeps stripes that cannot be read from blocking the rest.
        let start = picked.last().map(|last| last.next()).unwrap_or_default();
        self.picked =
            fs.volume().stripe_table(|table| table.compactable(start, STRIPES_PER_STEP))?;
        let space = fs.space()?;
        let may_wait = space.dead / BUSY_DEAD_PERCENT <= space.used / 100;
        let step = Throttle::default().begin_step(fs.load());
        let can_afford_rest = |now: PoolSpace| now.dead <= now.used.min(now.free / 2);
        let postpones = || {
            yields()
                || waits_for_burst()
                || may_wait && self.users.users_are_busy()
                || fs.space().is_ok_and(can_afford_rest) && step.yield_to_users(REST_FACTOR, stop)
        };
        if !picked.is_empty() && !postpones() {
            log::debug!("compacting {} stripes", picked.len());
            fs.compactor().compact(&picked, postpones)?;
            log::debug!("the compaction is done");
        }
        let tiny = fs.volume().stripe_table(|table| table.tiny(STRIPES_PER_STEP))?;
        if tiny.len() >= TINY_PER_MERGE {
            fs.compactor().compact(&tiny, yields)?;
        }
        Ok(SETTLE)
    }
}
