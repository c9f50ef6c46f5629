//! Decoding when few nodes are unknown, from the same position on the known nodes.
//!
//! Since Xᵢˢ = cᵢ, checks 0, s, 2s, … move no position: they are those of a plain Reed-Solomon code
//! with the points cᵢ. With as many of them as unknown nodes, Lagrange's formula does the rest.

use std::cmp::Reverse;

use itertools::Itertools;

use super::Code;
use super::codec::TILE;
use super::field::Gf;
use super::kernel::{Kernel, Pair, PairFactors};
use super::operator::constant;

/// The factor of node `known` in `wanted`, which is one of the `unknown` nodes. It is never zero.
pub fn share(known: usize, wanted: usize, unknown: &[usize]) -> Gf {
    let others = unknown.iter().filter(|&&other| other != wanted).map(|&other| constant(other));
    others.fold(Gf::ONE, |product, other| {
        product * (constant(known) + other) * (constant(wanted) + other).inverse()
    })
}

/// Solves checks 0 and s for two nodes, as if the known ones were the only others.
pub struct TwoNodes {
    kernel: Kernel,
    /// Indices of the known nodes, from the highest node to the lowest.
    order: Vec<usize>,
    factors: PairFactors,
}

impl TwoNodes {
    pub fn new(code: &Code, known: &[usize], [first, second]: [usize; 2]) -> Self {
        let order = (0..known.len()).sorted_by_key(|&index| Reverse(known[index])).collect_vec();
        let powers = order.iter().map(|&index| constant(known[index])).collect_vec();
        let scale = (constant(first) + constant(second)).inverse();
        Self {
            kernel: code.kernel,
            order,
            factors: PairFactors::new(&powers, constant(first), scale),
        }
    }

    /// `known` gives the bytes of a known node by its index.
    pub fn solve<'a>(&self, known: impl Fn(usize) -> &'a [u8], [first, second]: [&mut [u8]; 2]) {
        let sources = &self.order.iter().map(|&index| known(index)).collect_vec();
        self.kernel.run(Pair { first, second, sources, factors: &self.factors });
    }
}

impl Code {
    /// Whether there are as many checks that move no position as `unknown` nodes.
    pub(super) fn is_direct(&self, unknown: &[usize]) -> bool {
        unknown.len() <= self.geometry().r().div_ceil(self.geometry().radix())
    }

    /// Computes the first of the `unknown` nodes, one for each target.
    pub(super) fn solve_directly(
        &self,
        known: &[(usize, &[u8])],
        unknown: &[usize],
        targets: &mut [&mut [u8]],
    ) {
        // If all are wanted, the first two are cheapest as a pair, once the others are known.
        let paired = if targets.len() == unknown.len() && unknown.len() >= 2 { 2 } else { 0 };
        let singles = &unknown[paired..targets.len()];
        let nodes = known.iter().map(|&(node, _)| node).collect_vec();
        let pair = (paired > 0)
            .then(|| TwoNodes::new(self, &[&nodes, singles].concat(), [unknown[0], unknown[1]]));
        let factors = |&wanted| nodes.iter().map(|&node| share(node, wanted, unknown)).collect();
        let factors: Vec<Vec<Gf>> = singles.iter().map(factors).collect();

        let len = known[0].1.len();
        for start in (0..len).step_by(TILE) {
            let tile = start..len.min(start + TILE);
            let (two, rest) = targets.split_at_mut(paired);
            let mut sources = known.iter().map(|(_, bytes)| &bytes[start..]).collect_vec();
            for (target, factors) in rest.iter_mut().zip(&factors) {
                let target = &mut target[tile.clone()];
                self.kernel.combine(target, factors.iter().copied().zip(sources.iter().copied()));
                sources.push(target);
            }
            if let (Some(pair), [first, second]) = (&pair, two) {
                pair.solve(|index| sources[index], [&mut first[tile.clone()], &mut second[tile]]);
            }
        }
    }
}
