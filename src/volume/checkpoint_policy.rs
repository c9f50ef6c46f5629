//! When the journal is due to become a run of the checkpoint, and which runs are due to be merged.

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

/// The oldest run that is due to be merged with all newer ones, given each one's bytes and garbage.
///
/// A run is due once the newer ones together are as large. Each merge so at least doubles the run
/// that a change is in, and both its rewrites and the runs are logarithmic in the pool's size.
pub fn first_to_merge(runs: &[(u64, u64)]) -> Option<usize> {
    let total = |runs: &[(u64, u64)]| runs.iter().map(|(bytes, _)| bytes).sum::<u64>();
    let garbage = runs.iter().fold(0, |sum: u64, (_, garbage)| sum.saturating_add(*garbage));
    if runs.len() > 1 && garbage >= total(runs) / 3 {
        return Some(0);
    }
    (0..runs.len().saturating_sub(1)).find(|&at| runs[at].0 <= total(&runs[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_rewritten_a_logarithmic_number_of_times() {
        for sizes in [&[1000][..], &[1000, 999, 998], &[1, 64_000, 3, 70]] {
            let (mut runs, mut added, mut rewritten) = (Vec::new(), 0, 0);
            for &bytes in sizes.iter().cycle().take(1 << 14) {
                runs.push((bytes, 0));
                added += bytes;
                if let Some(first) = first_to_merge(&runs) {
                    let merged = runs.drain(first..).map(|(bytes, _)| bytes).sum();
                    runs.push((merged, 0));
                    rewritten += merged;
                }
                assert!(runs.len() <= 18 && first_to_merge(&runs).is_none(), "{runs:?}");
            }
            assert!(rewritten <= 14 * added, "{sizes:?}: {}", rewritten / added);
        }
    }
}
