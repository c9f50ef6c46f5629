//! The kernels for x86-64.
//!
//! With AVX2 alone, a product is two table shuffles, one for each nibble. GFNI multiplies each
//! byte by a matrix of bits in one instruction, which serves any field's polynomial.

use std::arch::x86_64::*;

use super::lanes::{Job, Lanes};
use super::tables::{MATRICES, NIBBLE_PRODUCTS};
use crate::code::field::Gf;

/// Declares a proof of some features. Its private field makes `detect` the only way to get one.
macro_rules! proof {
    ($name:ident: $($feature:tt),+) => {
        #[derive(Clone, Copy, Debug)]
        pub struct $name(());

        impl $name {
            pub fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&+).then_some(Self(()))
            }

            pub fn run(self, job: impl Job) {
                $(#[target_feature(enable = $feature)])+
                fn enter(lanes: $name, job: impl Job) {
                    job.run(lanes);
                }
                // SAFETY: `self` proves the features.
                unsafe { enter(self, job) }
            }
        }
    };
}

proof!(Avx2: "avx2");
proof!(GfniAvx2: "gfni", "avx2");
proof!(GfniAvx512: "gfni", "avx512f", "avx512bw");

// SAFETY: the vector is 32 plain bytes.
unsafe impl Lanes for Avx2 {
    type Vector = __m256i;
    type Factor = [__m256i; 2];
    const DOUBLING_OFFSET: Gf = Gf::OVERFLOW;

    #[inline(always)]
    fn factor(self, factor: Gf) -> Self::Factor {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
        // SAFETY: `self` proves the feature, and each table is as long as its load.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn times(self, vector: __m256i, [low, high]: Self::Factor) -> __m256i {
        // SAFETY: `self` proves the feature.
        unsafe {
            let nibble = _mm256_set1_epi8(0xF);
            let high_nibbles = _mm256_and_si256(_mm256_srli_epi64::<4>(vector), nibble);
            _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(vector, nibble)),
                _mm256_shuffle_epi8(high, high_nibbles),
            )
        }
    }

    #[inline(always)]
    fn plus(self, left: __m256i, right: __m256i) -> __m256i {
        // SAFETY: `self` proves the feature.
        unsafe { _mm256_xor_si256(left, right) }
    }

    /// A shuffle tests the top bit in one step, but gives its table where that bit is clear.
    #[inline(always)]
    fn doubled_with_offset(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves the feature.
        unsafe {
            let overflow = _mm256_set1_epi8(Gf::OVERFLOW.0.cast_signed());
            _mm256_xor_si256(_mm256_add_epi8(vector, vector), _mm256_shuffle_epi8(overflow, vector))
        }
    }
}

// SAFETY: the vector is 32 plain bytes.
unsafe impl Lanes for GfniAvx2 {
    type Vector = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    fn factor(self, factor: Gf) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_set1_epi64x(MATRICES[usize::from(factor.0)]) }
    }

    #[inline(always)]
    fn times(self, vector: __m256i, matrix: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }

    #[inline(always)]
    fn plus(self, left: __m256i, right: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_xor_si256(left, right) }
    }
}

/// Selects the first `len` bytes of a vector, or all.
#[inline(always)]
fn first_bytes(len: usize) -> __mmask64 {
    if len < 64 { (1 << len) - 1 } else { !0 }
}

// SAFETY: the vector is 64 plain bytes.
unsafe impl Lanes for GfniAvx512 {
    type Vector = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    fn factor(self, factor: Gf) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_set1_epi64(MATRICES[usize::from(factor.0)]) }
    }

    #[inline(always)]
    fn times(self, vector: __m512i, matrix: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }

    #[inline(always)]
    fn plus(self, left: __m512i, right: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_xor_si512(left, right) }
    }

    #[inline(always)]
    fn load_part(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves the features, and the mask keeps the load within `bytes`.
        unsafe { _mm512_maskz_loadu_epi8(first_bytes(bytes.len()), bytes.as_ptr().cast()) }
    }

    #[inline(always)]
    fn store_part(self, vector: __m512i, bytes: &mut [u8]) {
        let mask = first_bytes(bytes.len());
        // SAFETY: `self` proves the features, and the mask keeps the store within `bytes`.
        unsafe { _mm512_mask_storeu_epi8(bytes.as_mut_ptr().cast(), mask, vector) }
    }
}
