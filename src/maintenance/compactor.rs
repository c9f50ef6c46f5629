//! Gives back the space of deleted and overwritten bytes that share a stripe with live ones.

use std::mem;
use std::time::Duration;

use super::Stop;
use crate::disk::StripeId;
use crate::fs::{Fs, Result};

/// Stripes are picked this long before they are copied, since a delete that is under way will
/// free most of them with no copying.
const SETTLE: Duration = Duration::from_secs(3);
const STRIPES_PER_STEP: usize = 64;

#[derive(Default)]
pub struct Compactor {
    picked: Vec<StripeId>,
}

impl Compactor {
    pub fn step(&mut self, fs: &Fs, stop: &Stop) -> Result<Duration> {
        // Copying needs the disks' time, and a pool that has lost one has better uses for it.
        let store = &fs.meta.store;
        let yields = || stop.is_set() || !fs.meta.is_writable() || !store.members.lost().is_empty();
        if yields() {
            return Ok(SETTLE);
        }
        let picked = mem::take(&mut self.picked);
        // Going on from the last one keeps a stripe that cannot be read from blocking the rest.
        let start = picked.last().map(|last| last.next()).unwrap_or_default();
        let failures = picked.into_iter().filter_map(|id| fs.evacuate(id, yields).err());
        let failure = failures.last();
        self.picked = fs.meta.read(|view| view.wasteful(start, STRIPES_PER_STEP))?;
        failure.map_or(Ok(SETTLE), Err)
    }
}
