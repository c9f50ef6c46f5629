//! The portable kernel, which also finishes the tails that vector kernels leave.

use super::{Gf, NIBBLE_PRODUCTS, Term};

/// Sums `terms` into `target`, from byte `start` on.
pub fn sum_from(start: usize, target: &mut [u8], terms: &[Term], accumulate: bool) {
    let target = &mut target[start..];
    if !accumulate {
        target.fill(0);
    }
    for &(factor, source) in terms {
        let pairs = target.iter_mut().zip(&source[start..]);
        if factor == Gf::ONE {
            pairs.for_each(|(sum, byte)| *sum ^= byte);
        } else {
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
            for (sum, byte) in pairs {
                *sum ^= low[usize::from(byte & 0xF)] ^ high[usize::from(byte >> 4)];
            }
        }
    }
}
