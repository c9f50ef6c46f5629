//! Sums of buffers times constants.
//!
//! A job takes many runs, each with terms of its own, since a run may be as short as one symbol.

use super::lanes::{Block, Columns, Job, Lanes, Step, sweep};
use crate::code::field::Gf;

/// A factor and its source, which may go on beyond the run.
pub type Term<'a> = (Gf, &'a [u8]);

/// Terms of each kind, plain and weighted, that are summed in one pass over the target.
pub const BATCH: usize = 16;

/// Overwrites runs of `len` bytes of `target` with `scale` times the sum of their terms.
pub struct Sums<'a, R> {
    pub target: &'a mut [u8],
    pub len: usize,
    pub scale: Gf,
    /// Each run's start, and its terms.
    pub runs: R,
}

/// Overwrites runs of `len` bytes of the third node with the sum of their terms. Adds `share`
/// times that to the first node, and `share`+1 times that to the second.
pub struct Third<'a, R> {
    pub nodes: [&'a mut [u8]; 3],
    pub len: usize,
    pub share: Gf,
    /// Each run's start, and its terms.
    pub runs: R,
}

impl<'a, R, I> Job for Sums<'_, R>
where
    R: Iterator<Item = (usize, I)>,
    I: Iterator<Item = Term<'a>>,
{
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let (mut plain, mut weighted) = ([&[][..]; BATCH], [(Gf::ZERO, &[][..]); BATCH]);
        for (start, mut terms) in self.runs {
            let (target, mut adds, mut is_last) = (&mut self.target[start..], false, false);
            while !is_last {
                let (mut plains, mut weighteds) = (0, 0);
                while plains < BATCH && weighteds < BATCH && !is_last {
                    match terms.next() {
                        Some((Gf::ONE, source)) => (plain[plains], plains) = (source, plains + 1),
                        Some(term) => (weighted[weighteds], weighteds) = (term, weighteds + 1),
                        None => is_last = true,
                    }
                }
                let (plain, weighted) = (&plain[..plains], &weighted[..weighteds]);
                let scale = if is_last { self.scale } else { Gf::ONE };
                sweep::<L, 8>(
                    lanes,
                    self.len,
                    &mut SumStep { target, plain, weighted, adds, scale },
                );
                adds = true;
            }
        }
    }
}

struct SumStep<'a, 'b> {
    target: &'a mut [u8],
    /// In one loop with the others, these would cost registers.
    plain: &'a [&'b [u8]],
    weighted: &'a [Term<'b>],
    /// Whether `target` holds the sum of earlier terms.
    adds: bool,
    scale: Gf,
}

impl Step for SumStep<'_, '_> {
    #[inline(always)]
    fn step<L: Lanes, const N: usize>(&mut self, columns: Columns<L, N>) {
        let mut sum = if self.adds { columns.load(self.target) } else { columns.splat(Gf::ZERO) };
        for source in self.plain {
            sum = sum + columns.load(source);
        }
        for &(factor, source) in self.weighted {
            sum = sum + columns.load(source).times(factor);
        }
        if self.scale != Gf::ONE {
            sum = sum.times(self.scale);
        }
        columns.store(sum, self.target);
    }
}

impl<'a, R: Iterator<Item = (usize, [Term<'a>; 3])>> Job for Third<'_, R> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let [first, second, third] = self.nodes;
        for (start, terms) in self.runs {
            let nodes = [&mut first[start..], &mut second[start..], &mut third[start..]];
            sweep::<L, 4>(lanes, self.len, &mut ThirdStep { nodes, terms, share: self.share });
        }
    }
}

struct ThirdStep<'a, 'b> {
    nodes: [&'a mut [u8]; 3],
    terms: [Term<'b>; 3],
    share: Gf,
}

impl Step for ThirdStep<'_, '_> {
    #[inline(always)]
    fn step<L: Lanes, const N: usize>(&mut self, columns: Columns<L, N>) {
        let [first, second, third] = &mut self.nodes;
        let mut sum: Block<L, N> = columns.splat(Gf::ZERO);
        for (factor, source) in self.terms {
            sum = sum + columns.load(source).times(factor);
        }
        columns.store(sum, third);
        let shared = sum.times(self.share);
        columns.store(columns.load(first) + shared, first);
        columns.store(columns.load(second) + shared + sum, second);
    }
}
