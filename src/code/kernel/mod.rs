//! The bulk operation of the code, `target = Σ factor · source`, and some fused forms of it.

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "SIMD intrinsics")]
mod avx2;
mod scalar;
#[cfg(test)]
mod tests;

use super::field::Gf;

pub type Term<'a> = (Gf, &'a [u8]);

/// Terms of each kind, plain and weighted, that are summed in one pass over the target.
const BATCH: usize = 8;
/// Bytes of each buffer that are worked on together: enough for the CPU to fetch ahead, and few
/// enough to stay in its cache for the next pass.
pub const TILE: usize = 32 << 10;
pub const CACHE_LINE: usize = 64;

/// Per factor, its products with each low nibble and with each high nibble.
static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        table[factor][0][nibble] = Gf(factor as u8).times(Gf(nibble as u8)).0;
        table[factor][1][nibble] = Gf(factor as u8).times(Gf((nibble << 4) as u8)).0;
        entry += 1;
    }
    table
};

#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
}

impl Kernel {
    /// The fastest kernel that this CPU runs.
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::detect() {
            return Self::Avx2(avx2);
        }
        Self::Scalar
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Scalar => "scalar",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
        }
    }

    /// Overwrites `target` with the sum of `terms`, whose sources are all as long as it.
    pub fn combine<'a>(self, target: &mut [u8], terms: impl IntoIterator<Item = Term<'a>>) {
        let (mut plain, mut weighted) = ([&[][..]; BATCH], [(Gf::ZERO, &[][..]); BATCH]);
        let (mut plains, mut weighteds, mut accumulate) = (0, 0, false);
        for term in terms {
            assert_eq!(term.1.len(), target.len());
            if plains.max(weighteds) == BATCH {
                self.sum(target, &plain[..plains], &weighted[..weighteds], accumulate);
                (plains, weighteds, accumulate) = (0, 0, true);
            }
            match term {
                (Gf::ONE, source) => (plain[plains], plains) = (source, plains + 1),
                _ => (weighted[weighteds], weighteds) = (term, weighteds + 1),
            }
        }
        self.sum(target, &plain[..plains], &weighted[..weighteds], accumulate);
    }

    /// Adds the sum of `terms`, which is `len` bytes long, to the end of `bytes`.
    pub fn append<'a, I>(self, bytes: &mut Vec<u8>, len: usize, terms: I)
    where
        I: Iterator<Item = Term<'a>> + Clone,
    {
        // Zeroing all of it first would be one more pass over memory.
        for start in (0..len).step_by(TILE) {
            let (end, width) = (bytes.len(), TILE.min(len - start));
            bytes.resize(end + width, 0);
            let tiles = terms.clone().map(|(factor, source)| (factor, &source[start..][..width]));
            self.combine(&mut bytes[end..], tiles);
        }
    }

    /// Overwrites `second` with the sum of the k `sources` by their `factors`, and `first` with
    /// that plus their plain sum. A `scale` promises that factor j is `scale`·(2ᵏ + 2ʲ).
    pub fn pair(
        self,
        [first, second]: [&mut [u8]; 2],
        sources: &[&[u8]],
        factors: &[Gf],
        scale: Option<Gf>,
    ) {
        let done = match self {
            Self::Scalar => 0,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.pair([first, second], sources, factors, scale),
        };
        if done < first.len() {
            let tails = sources.iter().map(|source| &source[done..]);
            self.combine(&mut second[done..], factors.iter().copied().zip(tails.clone()));
            let plain = tails.chain([&second[done..]]).map(|tail| (Gf::ONE, tail));
            self.combine(&mut first[done..], plain);
        }
    }

    /// Overwrites `third` with the sum of `terms`. Adds `share` times that to `first`, and
    /// `share`+1 times that to `second`.
    pub fn third(self, [first, second, third]: [&mut [u8]; 3], terms: [Term; 3], share: Gf) {
        let done = match self {
            Self::Scalar => 0,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.third([first, second, third], terms, share),
        };
        if done < third.len() {
            let third = &mut third[done..];
            self.combine(third, terms.map(|(factor, source)| (factor, &source[done..])));
            self.sum(&mut first[done..], &[], &[(share, third)], true);
            self.sum(&mut second[done..], &[], &[(share + Gf::ONE, third)], true);
        }
    }

    /// Adds `source` to `target` with each two runs of `run` bytes swapped, and the one that then
    /// comes first times `factor`. That is a node's operator at radix 2.
    pub fn add_swapped(self, target: &mut [u8], source: &[u8], run: usize, factor: Gf) {
        let done = match self {
            Self::Scalar => 0,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.add_swapped(target, source, run, factor),
        };
        for (target, source) in
            target[done..].chunks_mut(2 * run).zip(source[done..].chunks(2 * run))
        {
            self.sum(&mut target[..run], &[], &[(factor, &source[run..])], true);
            self.sum(&mut target[run..], &[&source[..run]], &[], true);
        }
    }

    fn sum(self, target: &mut [u8], plain: &[&[u8]], weighted: &[Term], accumulate: bool) {
        let done = match self {
            Self::Scalar => 0,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.sum(target, plain, weighted, accumulate),
        };
        if done < target.len() {
            scalar::sum_from(done, target, plain, weighted, accumulate);
        }
    }
}

/// Room for `len` bytes in `buffer`, in which no vector straddles two cache lines.
pub fn aligned(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    buffer.resize(len + CACHE_LINE, 0);
    let skipped = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
    &mut buffer[skipped..][..len]
}
