//! The kernel for any CPU: a product is a table look-up.

use super::lanes::Lanes;
use super::tables::PRODUCTS;
use crate::code::field::Gf;

#[derive(Clone, Copy, Debug)]
pub struct Portable;

// SAFETY: the vector is 8 plain bytes.
unsafe impl Lanes for Portable {
    type Vector = u64;
    type Factor = &'static [u8; 256];

    #[inline(always)]
    fn factor(self, factor: Gf) -> Self::Factor {
        &PRODUCTS[usize::from(factor.0)]
    }

    #[inline(always)]
    fn times(self, vector: u64, products: Self::Factor) -> u64 {
        u64::from_ne_bytes(vector.to_ne_bytes().map(|byte| products[usize::from(byte)]))
    }

    #[inline(always)]
    fn doubled_with_offset(self, vector: u64) -> u64 {
        let top_bits = vector & u64::from_ne_bytes([0x80; 8]);
        ((vector ^ top_bits) << 1) ^ ((top_bits >> 7) * u64::from(Gf::OVERFLOW.0))
    }

    #[inline(always)]
    fn plus(self, left: u64, right: u64) -> u64 {
        left ^ right
    }
}
