//! A plain and a weighted sum of the same sources, in one pass.
//!
//! The weights are powers of γ = 2, mostly successive ones, so Horner's rule turns their products
//! into doublings.

use super::lanes::{Columns, Job, Lanes, Step, sweep};
use crate::code::field::Gf;

/// Overwrites `second` with a weighted sum of `sources`, and `first` with that plus their plain sum.
pub struct Pair<'a> {
    pub first: &'a mut [u8],
    pub second: &'a mut [u8],
    /// In the order of their powers in `factors`. They may go on beyond the targets.
    pub sources: &'a [&'a [u8]],
    pub factors: &'a PairFactors,
}

pub struct PairFactors {
    /// What the sum is multiplied by before each source but the first is added.
    steps: Vec<Gf>,
    /// The factor with which a kernel's doubling offset ends up in that sum.
    offsets: Gf,
    of_sum: Gf,
    of_plain: Gf,
}

impl PairFactors {
    /// Gives source j the weight `scale`·(`powers[j]` + `base`). Falling powers are the fastest.
    pub fn new(powers: &[Gf], base: Gf, scale: Gf) -> Self {
        let steps: Vec<Gf> = powers.windows(2).map(|two| two[0] * two[1].inverse()).collect();
        let offsets =
            steps.iter().fold(Gf::ZERO, |sum, &step| sum * step + Gf((step == Gf(2)).into()));
        Self { steps, offsets, of_sum: scale * powers[powers.len() - 1], of_plain: scale * base }
    }
}

impl Job for Pair<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        assert_eq!(self.sources.len(), self.factors.steps.len() + 1);
        let (len, offset) = (self.first.len(), self.factors.offsets * L::DOUBLING_OFFSET);
        sweep::<L, 4>(lanes, len, &mut PairStep { pair: self, offset });
    }
}

struct PairStep<'a> {
    pair: Pair<'a>,
    offset: Gf,
}

impl Step for PairStep<'_> {
    #[inline(always)]
    fn step<L: Lanes, const N: usize>(&mut self, columns: Columns<L, N>) {
        let Pair { first, second, sources, factors } = &mut self.pair;
        let [mut plain, mut sum] = [columns.load(sources[0]); 2];
        for (source, &step) in sources[1..].iter().zip(&factors.steps) {
            sum = if step == Gf(2) { sum.doubled_with_offset() } else { sum.times(step) };
            let block = columns.load(source);
            (plain, sum) = (plain + block, sum + block);
        }
        let sum = (sum + columns.splat(self.offset)).times(factors.of_sum);
        let weighted = sum + plain.times(factors.of_plain);
        columns.store(plain + weighted, first);
        columns.store(weighted, second);
    }
}
