//! The kernel for 64-bit Arm: a product is two table shuffles, one for each nibble.

use std::arch::aarch64::*;

use super::lanes::{Job, Lanes};
use super::tables::NIBBLE_PRODUCTS;
use crate::code::field::Gf;

/// The private field makes `detect` the only way to get one.
#[derive(Clone, Copy, Debug)]
pub struct Neon(());

impl Neon {
    pub fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "neon")]
        fn enter(lanes: Neon, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the feature.
        unsafe { enter(self, job) }
    }
}

// SAFETY: the vector is 16 plain bytes.
unsafe impl Lanes for Neon {
    type Vector = uint8x16_t;
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    fn factor(self, factor: Gf) -> Self::Factor {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
        // SAFETY: `self` proves the feature, and each table is as long as its load.
        unsafe { [vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())] }
    }

    #[inline(always)]
    fn times(self, vector: uint8x16_t, [low, high]: Self::Factor) -> uint8x16_t {
        // SAFETY: `self` proves the feature.
        unsafe {
            let low = vqtbl1q_u8(low, vandq_u8(vector, vdupq_n_u8(0xF)));
            veorq_u8(low, vqtbl1q_u8(high, vshrq_n_u8::<4>(vector)))
        }
    }

    #[inline(always)]
    fn plus(self, left: uint8x16_t, right: uint8x16_t) -> uint8x16_t {
        // SAFETY: `self` proves the feature.
        unsafe { veorq_u8(left, right) }
    }

    #[inline(always)]
    fn doubled_with_offset(self, vector: uint8x16_t) -> uint8x16_t {
        // SAFETY: `self` proves the feature.
        unsafe {
            let overflows = vcltzq_s8(vreinterpretq_s8_u8(vector));
            veorq_u8(vshlq_n_u8::<1>(vector), vandq_u8(overflows, vdupq_n_u8(Gf::OVERFLOW.0)))
        }
    }
}
