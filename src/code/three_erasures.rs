//! Solves for three unknown nodes at radix 2, as encoding does by default, in three passes over a
//! few tiles.
//!
//! Checks 0 and 2 move no position. They give each of the first two nodes as a *base*, from the
//! known nodes, plus a share of the third. Check 1 then says that M·third is some *rest*, where M
//! sums the three operators by their shares. The square of M is a scalar.

use itertools::Itertools;

use super::Code;
use super::direct::{TwoNodes, share};
use super::field::Gf;
use super::kernel::{AddSwapped, Third, aligned};
use super::operator::{Group, Operator};

/// Memory is fast only in runs of about this length, and a sum of them stays in the first cache.
const PAGE: usize = 4096;

impl Code {
    pub(super) fn solve_three_erasures(
        &self,
        known: &[(usize, &[u8])],
        unknown: [usize; 3],
        [first, second, third]: [&mut [u8]; 3],
    ) {
        let (symbol, pair) = (self.symbol_size(), [unknown[0], unknown[1]]);
        let (nodes, sources): (Vec<usize>, Vec<&[u8]>) = known.iter().copied().unzip();
        let (bases, moving) = (TwoNodes::new(self, &nodes, pair), [&nodes[..], &pair].concat());
        let (operators, moving) =
            (unknown.map(|node| self.operator(node)), self.operators(&moving));
        let shares =
            [share(unknown[2], pair[0], &pair), share(unknown[2], pair[1], &pair), Gf::ONE];
        let squares = shares.iter().zip(&operators).map(|(&s, x)| s * s * x.constant());
        let scale = squares.fold(Gf::ZERO, |sum, square| sum + square).inverse();

        // The tiles that differ only in unknown digits are solved together. Their rests lie end to end.
        let tile = self.tile_symbols();
        let outer = operators.into_iter().filter(|x| x.stride() >= tile).collect_vec();
        let (offsets, mut places) = (Group::new(&outer).offsets, tile.ilog2() as usize..);
        let inverse = [0, 1, 2].map(|which| {
            let x = operators[which];
            let place = if x.stride() < tile { None } else { places.next() };
            let x = place.map_or(x, |place| x.at_place(place));
            (x, [scale * shares[which] * x.constant(), scale * shares[which]])
        });
        let (len, mut scratch) = (tile * symbol, Vec::new());
        let rests = aligned(&mut scratch, offsets.len() * len);
        // A rest needs no base across the third digit.
        let together = offsets.len() / if operators[2].stride() >= tile { 2 } else { 1 };
        let third_run = operators.iter().map(|x| x.stride()).fold(tile, usize::min);

        let starts = (0..third.len() / symbol).step_by(tile);
        for start in starts.filter(|&at| outer.iter().all(|x| at & x.stride() == 0)) {
            let bytes_of = |offset| (start + offset) * symbol..(start + offset) * symbol + len;
            // Each pass begins where the last one ended, since that is still in the cache.
            for (offsets, rests) in offsets.chunks(together).zip(rests.chunks_mut(together * len)) {
                for bytes in offsets.iter().map(bytes_of) {
                    let known = |index: usize| &sources[index][bytes.start..];
                    bases.solve(known, [&mut first[bytes.clone()], &mut second[bytes.clone()]]);
                }
                let nodes = sources.iter().copied().chain([&*first, &*second]);
                let nodes = moving.iter().copied().zip(nodes).collect_vec();
                for (offset, target) in offsets.iter().zip(rests.chunks_mut(len)).rev() {
                    self.moving_check(&nodes, start + offset, target);
                }
            }
            for (member, bytes) in offsets.iter().map(bytes_of).enumerate().rev() {
                let runs = (0..tile).step_by(third_run).map(|within| {
                    let position = member * tile + within;
                    let term = |(x, factors): (Operator, [Gf; 2])| {
                        let digit = usize::from(position & x.stride() != 0);
                        (factors[digit], &rests[(position ^ x.stride()) * symbol..])
                    };
                    (within * symbol, [term(inverse[0]), term(inverse[1]), term(inverse[2])])
                });
                let nodes =
                    [&mut *first, &mut *second, &mut *third].map(|it| &mut it[bytes.start..]);
                self.kernel.run(Third { nodes, len: third_run * symbol, share: shares[0], runs });
            }
        }
    }

    /// Σ Xⱼ fⱼ over `nodes`, for the tile at `start`.
    fn moving_check(&self, nodes: &[(Operator, &[u8])], start: usize, tile: &mut [u8]) {
        let symbol = self.symbol_size();
        let run = self.tile_symbols().min(1 << (PAGE / symbol).max(1).ilog2());
        for (position, target) in (start..).step_by(run).zip(tile.chunks_mut(run * symbol)) {
            let whole_runs = nodes.iter().filter(|(x, _)| x.stride() >= run).map(|(x, bytes)| {
                let (factor, source) = x.power(1, position);
                (factor, &bytes[source * symbol..])
            });
            self.kernel.combine(target, whole_runs);
            for (x, bytes) in nodes.iter().filter(|(x, _)| x.stride() < run) {
                let (source, run) = (&bytes[position * symbol..], x.stride() * symbol);
                self.kernel.run(AddSwapped { target, source, run, factor: x.constant() });
            }
        }
    }
}
