//! Solves for three unknown nodes at radix 2, as encoding does by default, in three passes over a
//! group.
//!
//! Checks 0 and 2 move no position. They give each of the first two nodes as a *base*, from the
//! known nodes, plus a share of the third. Check 1 then says that M·third is some *rest*, where M
//! sums the three operators by their shares. The square of M is a scalar.

use itertools::Itertools;

use super::Code;
use super::direct::{Pair, share};
use super::field::Gf;
use super::kernel::{CACHE_LINE, TILE, aligned};
use super::operator::{Group, Operator};

/// Memory is fast only in runs of about this length.
const PAGE: usize = 4096;

impl Code {
    pub(super) fn solve_three_erasures(
        &self,
        (known, sources): (&[usize], &[&[u8]]),
        unknown: [usize; 3],
        [first, second, third]: [&mut [u8]; 3],
    ) {
        let (symbol, pair) = (self.symbol_size(), [unknown[0], unknown[1]]);
        let (bases, operators) = (Pair::new(self, known, pair), self.operators(&unknown));
        let (group, moving) = (Group::new(&operators), self.operators(&[known, &pair].concat()));
        let shares =
            [share(unknown[2], pair[0], &pair), share(unknown[2], pair[1], &pair), Gf::ONE];
        let squares = shares.iter().zip(&operators).map(|(&s, x)| s * s * x.constant());
        let scale = squares.fold(Gf::ZERO, |sum, square| sum + square).inverse();

        // Neighbouring groups are solved as one, as far as the unknown digits stay the same.
        let span = operators.iter().map(|x| x.stride()).fold(self.symbols_in(TILE), usize::min);
        let (width, run) = (span * symbol, span.min(self.symbols_in(PAGE)));
        // A pitch of whole pages would have all members compete for the same cache sets.
        let (pitch, mut scratch) = (width + 3 * CACHE_LINE, Vec::new());
        let rests = aligned(&mut scratch, group.offsets.len() * pitch);
        let starts = (0..third.len() / symbol).step_by(span);
        for start in starts.filter(|&at| operators.iter().all(|x| x.digit(at) == 0)) {
            let position = |member: usize| start + group.offsets[member];
            let tile = |member| position(member) * symbol..position(member) * symbol + width;
            // A rest needs no base across the third digit. Each pass begins where the last one
            // ended, since that is still in the cache.
            for half in [0..4, 4..8] {
                for member in half.clone() {
                    let known = sources.iter().map(|source| &source[tile(member)]).collect_vec();
                    bases.solve(&known, [&mut first[tile(member)], &mut second[tile(member)]]);
                }
                let nodes = sources.iter().copied().chain([&*first, &*second]);
                let nodes = moving.iter().copied().zip(nodes).collect_vec();
                for member in half.rev() {
                    let runs = rests[member * pitch..][..width].chunks_mut(run * symbol);
                    for (at, rest) in (position(member)..).step_by(run).zip(runs) {
                        self.moving_check(&nodes, at, rest);
                    }
                }
            }
            for member in (0..8).rev() {
                let terms = [0, 1, 2].map(|which| {
                    let (factor, source) = group.operators[which].power(1, member);
                    (scale * shares[which] * factor, &rests[source * pitch..][..width])
                });
                let nodes = [&mut *first, &mut *second, &mut *third];
                self.kernel.third(nodes.map(|node| &mut node[tile(member)]), terms, shares[0]);
            }
        }
    }

    /// The most that fit, as a power of two.
    fn symbols_in(&self, bytes: usize) -> usize {
        1 << (bytes / self.symbol_size()).max(1).ilog2()
    }

    /// Σ Xⱼ fⱼ over `nodes`, for an aligned run of symbols from `position` on.
    fn moving_check(&self, nodes: &[(Operator, &[u8])], position: usize, target: &mut [u8]) {
        let (symbol, len) = (self.symbol_size(), target.len());
        let moves_within = |(operator, _): &&(Operator, _)| operator.stride() * symbol < len;
        let whole_runs =
            nodes.iter().filter(|node| !moves_within(node)).map(|(operator, bytes)| {
                let (factor, source) = operator.power(1, position);
                (factor, &bytes[source * symbol..][..len])
            });
        self.kernel.combine(target, whole_runs);
        for (operator, bytes) in nodes.iter().filter(moves_within) {
            let (source, run) = (&bytes[position * symbol..][..len], operator.stride() * symbol);
            self.kernel.add_swapped(target, source, run, operator.constant());
        }
    }
}
