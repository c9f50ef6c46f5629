//! The work on which a kernel must agree with the portable one before its first use.

use std::iter::once;

use super::{AddSwapped, Kernel, Pair, PairFactors, Sums, Third};
use crate::code::field::Gf;

/// Enough for every shape of block at every width: the longest, an overlapping one, a short one.
const LENGTHS: [usize; 4] = [11 * 64 + 5, 2 * 64 + 5, 37, 7];

/// What `kernel` makes of every product in the field, and of each kind of job.
pub fn results(kernel: Kernel) -> Vec<u8> {
    // Any 256 of these bytes in a row are all the elements.
    let bytes: Vec<u8> = (0..2 * LENGTHS[0]).map(|at| (at * 167) as u8).collect();
    let mut results = vec![0; 256 * 256];
    for (factor, products) in (0..=255).zip(results.chunks_mut(256)) {
        kernel.combine(products, [(Gf(factor), &bytes[..])]);
    }
    for len in LENGTHS {
        let sources = [1, 100, bytes.len() - len].map(|start| &bytes[start..]);
        let terms = [(Gf(0x53), sources[0]), (Gf::ONE, sources[1]), (Gf(0xCA), sources[2])];
        let mut nodes = [(); 4].map(|()| vec![0xA5; len + 1]);
        let [first, second, third, target] = nodes.each_mut().map(|node| &mut node[..len]);
        let factors = &PairFactors::new(&[Gf(32), Gf(16), Gf(2)], Gf(64), Gf(0x8E));
        kernel.run(Pair { first, second, sources: &sources, factors });
        let runs = once((0, terms));
        kernel.run(Third { nodes: [first, second, third], len, share: Gf(0xE7), runs });
        kernel.run(Sums { target, len, scale: Gf(0x1B), runs: once((0, terms.into_iter())) });
        let (run, factor) = (len / 2, Gf(0x47));
        kernel.run(AddSwapped { target: &mut target[..2 * run], source: &bytes, run, factor });
        results.extend(nodes.concat());
    }
    results
}
