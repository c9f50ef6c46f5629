//! The journal's limits, and how much of the checkpoint is rewritten when it reaches them.

use crate::format::Run;
use crate::prelude::*;

/// How much a checkpoint is needed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Urgency {
    None,
    /// It would free some space, as after a few deletions of large values.
    WhenFull,
    WhenIdle,
    Due,
    /// Writers wait for it.
    Overdue,
}

/// What a new checkpoint rewrites.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// Only the journal's changes, as one more run. Version 1 has a single run, and cannot.
    Journal,
    All,
}

/// The journal's limit starts here, and grows by a quarter of what its checkpoint would rewrite.
const JOURNAL_BYTES: RangeInclusive<u64> = 32 << 20..=256 << 20;
/// An idle pool makes a checkpoint sooner, which frees space and speeds up the next mount. Its
/// limit is an eighth of what that would rewrite, within these bounds.
pub const IDLE_JOURNAL_BYTES: RangeInclusive<u64> = 1 << 20..=16 << 20;
/// A checkpoint of up to this size is rewritten whole, since more runs would save nothing.
const SMALL_CHECKPOINT: u64 = 1 << 20;
/// Merging keeps runs far fewer. If it never gets to finish, a checkpoint takes them all along.
const MAX_RUNS: usize = 64;
/// A tombstone hides a key and its value, which together with it take about this many times its bytes.
pub const GARBAGE_PER_TOMBSTONE: u64 = 3;

impl Scope {
    pub fn cheapest(runs: &[Run]) -> Self {
        let is_small = runs.iter().map(Run::bytes).sum::<u64>() <= SMALL_CHECKPOINT;
        if is_small || runs.len() >= MAX_RUNS { Self::All } else { Self::Journal }
    }
}

/// The journal's limits in a busy and in an idle pool, if a checkpoint rewrites this much beside it.
pub fn journal_limits(rewritten: u64) -> (u64, u64) {
    let within =
        |bytes: u64, bounds: RangeInclusive<u64>| bytes.clamp(*bounds.start(), *bounds.end());
    (
        within(JOURNAL_BYTES.start() + rewritten / 4, JOURNAL_BYTES),
        within(rewritten / 8, IDLE_JOURNAL_BYTES),
    )
}
