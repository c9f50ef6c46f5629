//! Keeps each disk's reserve large enough for the bytes that wait in the write buffer.
//!
//! So a write that was accepted can be sealed even if something else fills the disks. Another
//! program can take that space only between a reserve giving it up and the write that needs it.

use super::limits::enough_hold;
use crate::backend::{DiskError, JOURNAL_RESERVE, STANDING_RESERVE};
use crate::error::{PoolError, Result};
use crate::prelude::*;
use crate::stripes::StripeStore;
use crate::volume::buffer::WriteStream;

const RESERVE_STEP: u64 = 4 << 20;
/// For the padding and the files of short stripes.
const SLACK: u64 = 256 << 10;

pub struct Reserves(pub(super) Arc<StripeStore>);

impl Reserves {
    /// The reserve that each disk needs for `bytes` of data that wait to be sealed.
    pub fn needed(&self, stream: WriteStream, bytes: u64) -> u64 {
        let share = bytes.div_ceil(self.0.writer().current_geometry().k() as u64);
        let padding = share / 8 + SLACK + self.0.devices().geometry().shard_symbols() as u64;
        share
            + padding
            + if stream == WriteStream::Compaction { JOURNAL_RESERVE } else { STANDING_RESERVE }
    }

    /// Grows the reserves until enough disks for a stripe hold `needed` bytes.
    pub fn grow_to(&self, needed: u64) -> Result<()> {
        let target = needed.next_multiple_of(RESERVE_STEP).max(STANDING_RESERVE);
        if self.resize(target, |held| held < needed) >= needed {
            return Ok(());
        }
        // Disks that share a filesystem may be holding each other's space.
        let slots = self.0.devices().slots();
        if !slots.iter().filter_map(|info| Some(info.current_space()?.device)).all_unique() {
            self.resize(needed, |held| held > needed);
        }
        let least = self.resize(needed, |held| held < needed);
        if least < needed { Err(PoolError::Full) } else { Ok(()) }
    }

    /// Brings the reserves back to their standing size, for a pool with nothing to seal.
    pub fn shrink(&self) {
        self.resize(STANDING_RESERVE, |held| held != STANDING_RESERVE);
    }

    /// Resizes those that `want` it, and returns what enough disks for a stripe then hold.
    fn resize(&self, target: u64, want: impl Fn(u64) -> bool) -> u64 {
        let (writable, slots) = (self.0.devices().writable(), self.0.devices().slots());
        let held = |slot: usize| {
            slots.get(slot).and_then(|info| info.space).map_or(0, |space| space.reserved)
        };
        let chosen = writable.iter().filter(|member| want(held(member.slot.index())));
        let results = self.0.devices().call_each(chosen, move |disk| match disk.reserve(target) {
            Ok(()) | Err(DiskError::Full) => disk.space(),
            Err(error) => Err(error),
        });
        let others =
            writable.iter().map(|member| held(member.slot.index())).filter(|&held| !want(held));
        let mut reserves = others.collect_vec();
        // A disk that fails is done without, as in any other write.
        for (member, space) in results.into_iter().filter_map(|(m, space)| Some((m, space.ok()?))) {
            self.0.devices().note_space(member, Some(space));
            reserves.push(space.reserved);
        }
        enough_hold(reserves.into_iter(), self.0.devices().geometry()).unwrap_or(u64::MAX)
    }
}
