//! The kernel for any CPU: a product is a table look-up.

use super::lanes::Lanes;
use super::tables::PRODUCTS;
use crate::code::field::Gf;

#[derive(Clone, Copy, Debug)]
pub struct Portable;

// SAFETY: the vector is 16 plain bytes.
unsafe impl Lanes for Portable {
    type Vector = [u8; 16];
    type Factor = &'static [u8; 256];

    #[inline(always)]
    fn factor(self, factor: Gf) -> Self::Factor {
        &PRODUCTS[usize::from(factor.0)]
    }

    // A copy for each use would be far more code, and no faster.
    #[inline(never)]
    fn times(self, vector: [u8; 16], products: Self::Factor) -> [u8; 16] {
        vector.map(|byte| products[usize::from(byte)])
    }

    #[inline(always)]
    fn doubled(self, vector: [u8; 16]) -> [u8; 16] {
        vector.map(|byte| (byte << 1) ^ if byte < 0x80 { 0 } else { Gf::OVERFLOW.0 })
    }

    #[inline(always)]
    fn plus(self, left: [u8; 16], right: [u8; 16]) -> [u8; 16] {
        (u128::from_ne_bytes(left) ^ u128::from_ne_bytes(right)).to_ne_bytes()
    }
}
