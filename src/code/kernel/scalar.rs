//! The portable kernel, which also finishes the tails that vector kernels leave.

use super::{NIBBLE_PRODUCTS, Term};

/// Sums sources into `target`, from byte `start` on.
pub fn sum_from(
    start: usize,
    target: &mut [u8],
    plain: &[&[u8]],
    weighted: &[Term],
    accumulate: bool,
) {
    let (range, target) = (start..target.len(), &mut target[start..]);
    if !accumulate {
        target.fill(0);
    }
    for source in plain {
        target.iter_mut().zip(&source[range.clone()]).for_each(|(sum, byte)| *sum ^= byte);
    }
    for &(factor, source) in weighted {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
        for (sum, byte) in target.iter_mut().zip(&source[range.clone()]) {
            *sum ^= low[usize::from(byte & 0xF)] ^ high[usize::from(byte >> 4)];
        }
    }
}
