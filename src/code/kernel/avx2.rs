//! The AVX2 kernel: a product is two table shuffles, one for each nibble.

use std::arch::x86_64::*;

use super::{Gf, NIBBLE_PRODUCTS, Term};

const VECTOR: usize = size_of::<__m256i>();
/// Vectors summed side by side, which spreads the cost of loading a factor's tables.
const UNROLL: usize = 8;

/// Proof that this CPU has AVX2: the private field makes `detect` the only way to get one.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    /// Sums as many leading bytes as fill whole vectors, and returns how many those are.
    pub fn sum_whole_vectors(self, target: &mut [u8], terms: &[Term], accumulate: bool) -> usize {
        // SAFETY: `self` proves AVX2, which is all that these functions ask of their caller.
        unsafe {
            let done = sum_blocks::<UNROLL>(0, target, terms, accumulate);
            sum_blocks::<1>(done, target, terms, accumulate)
        }
    }
}

#[target_feature(enable = "avx2")]
fn sum_blocks<const LANES: usize>(
    mut at: usize,
    target: &mut [u8],
    terms: &[Term],
    accumulate: bool,
) -> usize {
    let block = LANES * VECTOR;
    let nibble = _mm256_set1_epi8(0xF);
    while let Some(output) = target.get_mut(at..at + block) {
        let output = output.as_chunks_mut().0;
        let mut sums = [_mm256_setzero_si256(); LANES];
        if accumulate {
            for (sum, bytes) in sums.iter_mut().zip(&*output) {
                *sum = load(bytes);
            }
        }
        for &(factor, source) in terms {
            let lanes = sums.iter_mut().zip(source[at..][..block].as_chunks().0);
            if factor == Gf::ONE {
                for (sum, bytes) in lanes {
                    *sum = _mm256_xor_si256(*sum, load(bytes));
                }
                continue;
            }
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
            let (low, high) = (broadcast(low), broadcast(high));
            for (sum, bytes) in lanes {
                let bytes = load(bytes);
                let high_nibbles = _mm256_and_si256(_mm256_srli_epi64::<4>(bytes), nibble);
                let product = _mm256_xor_si256(
                    _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, nibble)),
                    _mm256_shuffle_epi8(high, high_nibbles),
                );
                *sum = _mm256_xor_si256(*sum, product);
            }
        }
        for (bytes, sum) in output.iter_mut().zip(sums) {
            store(bytes, sum);
        }
        at += block;
    }
    at
}

#[target_feature(enable = "avx2")]
fn load(bytes: &[u8; VECTOR]) -> __m256i {
    // SAFETY: the array is one vector long, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}

#[target_feature(enable = "avx2")]
fn store(bytes: &mut [u8; VECTOR], value: __m256i) {
    // SAFETY: the array is one vector long, and the store needs no alignment.
    unsafe { _mm256_storeu_si256(bytes.as_mut_ptr().cast(), value) }
}

#[target_feature(enable = "avx2")]
fn broadcast(table: &[u8; 16]) -> __m256i {
    // SAFETY: the array is as long as the load, which needs no alignment.
    _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(table.as_ptr().cast()) })
}
