//! Partial decoding: one lost symbol, from just the symbols that it depends on.
//!
//! By Lagrange's formula, unknown node z is `Π (x + Xⱼ) / (X_z + Xⱼ)` over the other unknown
//! nodes, with the syndrome S[t] in the place of xᵗ. One row of that operator is the recipe,
//! unless so few nodes are unknown that the same symbol of the others will do.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::Code;
use super::direct::share;
use super::error::Result;
use super::error::{CodeError, check_len};
use super::field::Gf;
use super::kernel::Kernel;
use super::operator::Group;

/// How to compute one lost symbol from a few symbols of other nodes.
#[derive(Clone, Debug)]
pub struct Recipe {
    kernel: Kernel,
    sources: Vec<(usize, usize)>,
    factors: Vec<Gf>,
}

impl Recipe {
    /// The `(node, symbol)` pairs to fetch, sorted.
    pub fn sources(&self) -> &[(usize, usize)] {
        &self.sources
    }

    /// Computes the symbol from its [sources](Self::sources), given in that order. Byte columns
    /// are independent, so the inputs may be any one range of bytes of their symbols.
    pub fn decode(&self, inputs: &[&[u8]], output: &mut [u8]) -> Result<()> {
        check_len(inputs.len(), self.sources.len())?;
        inputs.iter().try_for_each(|input| check_len(input.len(), output.len()))?;
        self.kernel.combine(output, self.factors.iter().copied().zip(inputs.iter().copied()));
        Ok(())
    }
}

impl Code {
    /// Plans to decode symbol number `symbol` of `node` from at least `k` `available` nodes.
    /// The more nodes are available, the fewer symbols of each it takes, down to one.
    pub fn plan_symbol(&self, node: usize, symbol: usize, available: &[usize]) -> Result<Recipe> {
        let unknown = self.unknown_nodes(&[node], available)?;
        if symbol >= self.geometry().shard_symbols() {
            return Err(CodeError::Symbol(symbol));
        }
        if self.is_direct(&unknown) {
            let term = |&known| ((known, symbol), share(known, node, &unknown));
            let (sources, factors) = available.iter().sorted().map(term).unzip();
            return Ok(Recipe { kernel: self.kernel, sources, factors });
        }
        let unknown = self.operators(&unknown);
        let group = Group::new(&unknown);
        let digits = || unknown.iter().zip(&group.operators).map(|(x, g)| (x.digit(symbol), x, g));
        let member: usize = digits().map(|(digit, _, local)| digit * local.stride()).sum();
        let start = symbol - group.offsets[member];

        let mut terms = BTreeMap::<(usize, usize), Gf>::new();
        for (exponent, weights) in syndrome_weights(&group, member).iter().enumerate() {
            for (&weight, offset) in weights.iter().zip(&group.offsets) {
                for &known in available.iter().filter(|_| weight != Gf::ZERO) {
                    let (factor, source) = self.operator(known).power(exponent, start + offset);
                    *terms.entry((known, source)).or_default() += weight * factor;
                }
            }
        }
        let (sources, factors) = terms.into_iter().filter(|(_, f)| *f != Gf::ZERO).unzip();
        Ok(Recipe { kernel: self.kernel, sources, factors })
    }
}

/// For each syndrome, the weight of each of its members in `member` of the first unknown node.
fn syndrome_weights(group: &Group, member: usize) -> Vec<Vec<Gf>> {
    let zeros = vec![Gf::ZERO; group.offsets.len()];
    let mut weights = vec![zeros.clone()];
    weights[0][member] = Gf::ONE;
    let wanted = group.operators[0];
    for &other in &group.operators[1..] {
        let mut next = vec![zeros.clone(); weights.len() + 1];
        for (exponent, row) in weights.iter().enumerate() {
            for (at, &weight) in row.iter().enumerate().filter(|(_, w)| **w != Gf::ZERO) {
                for (share, divided) in wanted.inverse_of_sum(other, at) {
                    let (factor, shifted) = other.power(1, divided);
                    next[exponent][shifted] += weight * share * factor;
                    next[exponent + 1][divided] += weight * share;
                }
            }
        }
        weights = next;
    }
    weights
}
