//! A node's operator at radix 2, where its runs are too short to be terms of a sum each.

use super::lanes::{Columns, Job, Lanes, Step, sweep};
use crate::code::field::Gf;

/// Adds `source` to `target` with each two runs of `run` bytes swapped, and the one that then
/// comes first times `factor`.
pub struct AddSwapped<'a> {
    pub target: &'a mut [u8],
    /// It may go on beyond the target.
    pub source: &'a [u8],
    pub run: usize,
    pub factor: Gf,
}

impl Job for AddSwapped<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { target, source, run, factor } = self;
        for start in (0..target.len()).step_by(2 * run) {
            let (target, source) = (&mut target[start..], &source[start..]);
            sweep::<L, 4>(lanes, run, &mut AddSwapped { target, source, run, factor });
        }
    }
}

/// A step is within the first two runs.
impl Step for AddSwapped<'_> {
    #[inline(always)]
    fn step<L: Lanes, const N: usize>(&mut self, columns: Columns<L, N>) {
        let Self { ref mut target, source, run, factor } = *self;
        // Both are loaded first: a short run's load reaches into the next, and would wait for its store.
        let low = columns.load(&source[run..]).times(factor) + columns.load(target);
        let high = columns.load(source) + columns.load(&target[run..]);
        columns.store(low, target);
        columns.store(high, &mut target[run..]);
    }
}
