//! Decoding when few nodes are unknown, from the same position on the known nodes.
//!
//! Since Xᵢˢ = cᵢ, checks 0, s, 2s, … move no position: they are those of a plain Reed-Solomon code
//! with the points cᵢ. With as many of them as unknown nodes, Lagrange's formula does the rest.

use itertools::Itertools;

use super::Code;
use super::field::Gf;
use super::kernel::{Kernel, TILE};
use super::operator::constant;

/// The factor of node `known` in `wanted`, which is one of the `unknown` nodes. It is never zero.
pub fn share(known: usize, wanted: usize, unknown: &[usize]) -> Gf {
    let others = unknown.iter().filter(|&&other| other != wanted).map(|&other| constant(other));
    others.fold(Gf::ONE, |product, other| {
        product * (constant(known) + other) * (constant(wanted) + other).inverse()
    })
}

/// Solves checks 0 and s for two nodes, as if the known ones were the only others.
pub struct Pair {
    kernel: Kernel,
    /// Of each known node in the second one.
    factors: Vec<Gf>,
    /// Set if the nodes come in order, as in encoding: the factors are then this times 2ᵏ + 2ʲ.
    scale: Option<Gf>,
}

impl Pair {
    pub fn new(code: &Code, known: &[usize], pair @ [first, second]: [usize; 2]) -> Self {
        let in_order = known.iter().chain([&first]).copied().eq(0..=known.len());
        Self {
            kernel: code.kernel,
            factors: known.iter().map(|&node| share(node, second, &pair)).collect(),
            scale: in_order.then(|| constant(0) * (constant(first) + constant(second)).inverse()),
        }
    }

    pub fn solve(&self, known: &[&[u8]], pair: [&mut [u8]; 2]) {
        self.kernel.pair(pair, known, &self.factors, self.scale);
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
        (known, sources): (&[usize], &[&[u8]]),
        unknown: &[usize],
        targets: &mut [&mut [u8]],
    ) {
        // If all are wanted, the first two are cheapest as a pair, once the others are known.
        let paired = if targets.len() == unknown.len() && unknown.len() >= 2 { 2 } else { 0 };
        let singles = &unknown[paired..targets.len()];
        let pair = (paired > 0)
            .then(|| Pair::new(self, &[known, singles].concat(), [unknown[0], unknown[1]]));
        let factors = |&wanted| known.iter().map(|&node| share(node, wanted, unknown)).collect();
        let factors: Vec<Vec<Gf>> = singles.iter().map(factors).collect();

        for start in (0..sources[0].len()).step_by(TILE) {
            let tile = start..sources[0].len().min(start + TILE);
            let (two, rest) = targets.split_at_mut(paired);
            let mut known = sources.iter().map(|source| &source[tile.clone()]).collect_vec();
            for (target, factors) in rest.iter_mut().zip(&factors) {
                let target = &mut target[tile.clone()];
                self.kernel.combine(target, factors.iter().copied().zip(known.iter().copied()));
                known.push(target);
            }
            if let (Some(pair), [first, second]) = (&pair, two) {
                pair.solve(&known, [&mut first[tile.clone()], &mut second[tile]]);
            }
        }
    }
}
