//! The AVX2 kernel: a product is two table shuffles, one for each nibble.
//!
//! Each function does the leading bytes that fill whole blocks, and returns how many those are.

use std::arch::x86_64::*;

use super::{Gf, NIBBLE_PRODUCTS, Term};

const VECTOR: usize = size_of::<__m256i>();

/// Proof that this CPU has AVX2: the private field makes `detect` the only way to get one.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    pub fn sum(self, target: &mut [u8], plain: &[&[u8]], weighted: &[Term], add: bool) -> usize {
        // SAFETY: `self` proves AVX2, which is all that these functions ask of their caller.
        unsafe {
            // Many vectors side by side spread the cost of loading a factor's tables.
            let done = sum::<8>(0, target, plain, weighted, add);
            if done == target.len() { done } else { sum::<1>(done, target, plain, weighted, add) }
        }
    }

    pub fn add_swapped(self, target: &mut [u8], source: &[u8], run: usize, factor: Gf) -> usize {
        // SAFETY: as above.
        unsafe { add_swapped(target, source, run, factor) }
    }

    pub fn pair(
        self,
        targets: [&mut [u8]; 2],
        sources: &[&[u8]],
        factors: &[Gf],
        scale: Option<Gf>,
    ) -> usize {
        // SAFETY: as above.
        unsafe {
            match scale {
                Some(scale) => pair_by_doubling(targets, sources, scale),
                None => pair(targets, sources, factors),
            }
        }
    }

    pub fn third(self, targets: [&mut [u8]; 3], terms: [Term; 3], share: Gf) -> usize {
        // SAFETY: as above.
        unsafe { third(targets, terms, share) }
    }
}

#[target_feature(enable = "avx2")]
fn sum<const N: usize>(
    mut at: usize,
    target: &mut [u8],
    plain: &[&[u8]],
    weighted: &[Term],
    add: bool,
) -> usize {
    while at + N * VECTOR <= target.len() {
        let mut sum = if add { Block::<N>::load(target, at) } else { Block::splat(0) };
        for source in plain {
            sum = sum.plus(Block::load(source, at));
        }
        for &(factor, source) in weighted {
            sum = sum.plus(Block::load(source, at).times(tables(factor)));
        }
        sum.store(target, at);
        at += N * VECTOR;
    }
    at
}

#[target_feature(enable = "avx2")]
fn add_swapped(target: &mut [u8], source: &[u8], run: usize, factor: Gf) -> usize {
    if !run.is_multiple_of(2 * VECTOR) {
        return 0;
    }
    let factor = tables(factor);
    for (target, source) in target.chunks_exact_mut(2 * run).zip(source.chunks_exact(2 * run)) {
        for low in (0..run).step_by(2 * VECTOR) {
            let high = low + run;
            let product = Block::<2>::load(source, high).times(factor);
            Block::load(target, low).plus(product).store(target, low);
            Block::<2>::load(target, high).plus(Block::load(source, low)).store(target, high);
        }
    }
    target.len()
}

#[target_feature(enable = "avx2")]
fn pair([first, second]: [&mut [u8]; 2], sources: &[&[u8]], factors: &[Gf]) -> usize {
    let mut at = 0;
    while at + 4 * VECTOR <= first.len() {
        let [mut plain, mut weighted] = [Block::<4>::splat(0); 2];
        for (source, &factor) in sources.iter().zip(factors) {
            let block = Block::load(source, at);
            (plain, weighted) = (plain.plus(block), weighted.plus(block.times(tables(factor))));
        }
        plain.plus(weighted).store(first, at);
        weighted.store(second, at);
        at += 4 * VECTOR;
    }
    at
}

/// Horner's rule, with a doubling for each source in place of a product.
#[target_feature(enable = "avx2")]
fn pair_by_doubling([first, second]: [&mut [u8]; 2], sources: &[&[u8]], scale: Gf) -> usize {
    let Some((last, rest)) = sources.split_last() else { return 0 };
    let (mut at, bias) = (0, Block::<4>::splat(DOUBLING_BIAS));
    let (top, scale) = (tables(scale * Gf::generator_to(sources.len())), tables(scale));
    while at + 4 * VECTOR <= first.len() {
        let mut plain = Block::load(last, at);
        let mut biased = plain.plus(bias);
        for source in rest.iter().rev() {
            let block = Block::load(source, at);
            (plain, biased) = (plain.plus(block), biased.doubled().plus(block));
        }
        let weighted = biased.plus(bias).times(scale).plus(plain.times(top));
        plain.plus(weighted).store(first, at);
        weighted.store(second, at);
        at += 4 * VECTOR;
    }
    at
}

#[target_feature(enable = "avx2")]
fn third([first, second, third]: [&mut [u8]; 3], terms: [Term; 3], share: Gf) -> usize {
    let (mut at, share) = (0, tables(share));
    let terms = terms.map(|(factor, source)| (tables(factor), source));
    while at + 2 * VECTOR <= first.len() {
        let mut sum = Block::<2>::splat(0);
        for (factor, source) in terms {
            sum = sum.plus(Block::load(source, at).times(factor));
        }
        let shared = sum.times(share);
        Block::load(first, at).plus(shared).store(first, at);
        Block::load(second, at).plus(shared.plus(sum)).store(second, at);
        sum.store(third, at);
        at += 2 * VECTOR;
    }
    at
}

/// A factor's products with each low nibble and with each high nibble.
#[target_feature(enable = "avx2")]
#[inline]
fn tables(factor: Gf) -> [__m256i; 2] {
    let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor.0)];
    // SAFETY: each table is as long as its load, which needs no alignment.
    let [low, high] =
        unsafe { [_mm_loadu_si128(low.as_ptr().cast()), _mm_loadu_si128(high.as_ptr().cast())] };
    [_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high)]
}

/// What [`Block::doubled`] maps to itself: three times this is the polynomial's low byte.
const DOUBLING_BIAS: u8 = 0x0B;

/// Neighbouring vectors, in registers.
#[derive(Clone, Copy)]
struct Block<const N: usize>([__m256i; N]);

impl<const N: usize> Block<N> {
    #[target_feature(enable = "avx2")]
    #[inline]
    fn splat(byte: u8) -> Self {
        Self([_mm256_set1_epi8(byte.cast_signed()); N])
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn load(bytes: &[u8], at: usize) -> Self {
        // SAFETY: the slice is as long as the vectors, and any bytes make a vector.
        Self(unsafe { bytes[at..at + N * VECTOR].as_ptr().cast::<[__m256i; N]>().read_unaligned() })
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn store(self, bytes: &mut [u8], at: usize) {
        let target = bytes[at..at + N * VECTOR].as_mut_ptr().cast::<[__m256i; N]>();
        // SAFETY: the slice is as long as the vectors.
        unsafe { target.write_unaligned(self.0) }
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn plus(mut self, other: Self) -> Self {
        for (vector, other) in self.0.iter_mut().zip(other.0) {
            *vector = _mm256_xor_si256(*vector, other);
        }
        self
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn times(mut self, [low, high]: [__m256i; 2]) -> Self {
        let nibble = _mm256_set1_epi8(0xF);
        for vector in &mut self.0 {
            let high_nibbles = _mm256_and_si256(_mm256_srli_epi64::<4>(*vector), nibble);
            *vector = _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(*vector, nibble)),
                _mm256_shuffle_epi8(high, high_nibbles),
            );
        }
        self
    }

    /// Twice each byte, plus the polynomial's low byte. A shuffle tests the top bit in one step,
    /// but gives its table where that bit is clear.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn doubled(mut self) -> Self {
        let low_byte = _mm256_set1_epi8(Gf::generator_to(8).0.cast_signed());
        for vector in &mut self.0 {
            let shifted = _mm256_add_epi8(*vector, *vector);
            *vector = _mm256_xor_si256(shifted, _mm256_shuffle_epi8(low_byte, *vector));
        }
        self
    }
}
