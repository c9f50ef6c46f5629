//! Gives back the space of deleted and overwritten bytes, and merges tiny stripes.

use std::mem;
use std::time::Duration;

use super::Stop;
use crate::disk::StripeId;
use crate::fs::{Fs, Result};

/// Stripes are picked this long before they are copied, since a delete that is under way will
/// free most of them with no copying.
const SETTLE: Duration = Duration::from_secs(3);
const STRIPES_PER_STEP: usize = 64;
/// The result of a merge may be tiny again, so this many wait for each other.
const TINY_PER_MERGE: usize = 16;

#[derive(Default)]
pub struct Compactor {
    picked: Vec<StripeId>,
}

impl Compactor {
    pub fn step(&mut self, fs: &Fs, stop: &Stop) -> Result<Duration> {
        // A copy would lack its shard on a disk that is away, which the original has.
        let yields = || stop.is_set() || !fs.meta.is_writable() || !fs.meta.store.is_complete();
        if yields() {
            return Ok(SETTLE);
        }
        let picked = mem::take(&mut self.picked);
        // Going on from the last one keeps stripes that cannot be read from blocking the rest.
        let start = picked.last().map(|last| last.next()).unwrap_or_default();
        self.picked = fs.meta.read(|view| view.wasteful(start, STRIPES_PER_STEP))?;
        if !picked.is_empty() {
            log::debug!("compacting {} stripes", picked.len());
            fs.compact(&picked, yields)?;
            log::debug!("the compaction is done");
        }
        let tiny = fs.meta.read(|view| view.tiny(STRIPES_PER_STEP))?;
        if tiny.len() >= TINY_PER_MERGE {
            fs.compact(&tiny, yields)?;
        }
        Ok(SETTLE)
    }
}
