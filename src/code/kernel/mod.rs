//! Bulk arithmetic. It is written once, over [`lanes::Lanes`], and compiled for each kind of CPU.

#[expect(unsafe_code, reason = "vector loads and stores")]
mod lanes;
#[cfg(test)]
#[expect(unsafe_code, reason = "promises that its vector is plain bytes")]
mod model;
#[cfg(target_arch = "aarch64")]
#[expect(unsafe_code, reason = "SIMD intrinsics")]
mod neon;
mod pair;
#[expect(unsafe_code, reason = "promises that its vector is plain bytes")]
mod portable;
mod self_test;
mod sums;
mod swapped;
mod tables;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "SIMD intrinsics")]
mod x86;

use std::iter::once;
use std::sync::LazyLock;

use lanes::{CACHE_LINE, Job};
pub use pair::{Pair, PairFactors};
pub use sums::{Sums, Term, Third};
pub use swapped::AddSwapped;

use super::field::Gf;

#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    /// Users know it as `scalar`.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    GfniAvx2(x86::GfniAvx2),
    #[cfg(target_arch = "x86_64")]
    GfniAvx512(x86::GfniAvx512),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
    #[cfg(test)]
    Model(model::Model),
}

impl Kernel {
    /// The fastest kernel that this CPU runs correctly.
    pub fn detect() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| first_sound(Kernel::supported()));
        *BEST
    }

    /// The kernels whose instructions this CPU has, the fastest first.
    pub fn supported() -> impl Iterator<Item = Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::GfniAvx512::detect().map(Self::GfniAvx512),
            #[cfg(target_arch = "x86_64")]
            x86::GfniAvx2::detect().map(Self::GfniAvx2),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Self::Neon),
            Some(Self::Portable),
        ];
        kernels.into_iter().flatten()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable => "scalar",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::GfniAvx2(_) => "gfni-avx2",
            #[cfg(target_arch = "x86_64")]
            Self::GfniAvx512(_) => "gfni-avx512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            #[cfg(test)]
            Self::Model(_) => "model",
        }
    }

    pub fn run(self, job: impl Job) {
        match self {
            Self::Portable => job.run(portable::Portable),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.run(job),
            #[cfg(target_arch = "x86_64")]
            Self::GfniAvx2(lanes) => lanes.run(job),
            #[cfg(target_arch = "x86_64")]
            Self::GfniAvx512(lanes) => lanes.run(job),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(lanes) => lanes.run(job),
            #[cfg(test)]
            Self::Model(lanes) => job.run(lanes),
        }
    }

    /// Overwrites `target` with the sum of `terms`.
    pub fn combine<'a>(self, target: &mut [u8], terms: impl IntoIterator<Item = Term<'a>>) {
        let (len, runs) = (target.len(), once((0, terms.into_iter())));
        self.run(Sums { target, len, scale: Gf::ONE, runs });
    }
}

/// The first candidate that computes what the portable kernel does.
fn first_sound(mut candidates: impl Iterator<Item = Kernel>) -> Kernel {
    let expected = self_test::results(Kernel::Portable);
    let is_sound = |&kernel: &Kernel| {
        let agrees = self_test::results(kernel) == expected;
        if !agrees {
            log::warn!(
                "the {} kernel gives wrong results on this CPU, and is not used",
                kernel.name()
            );
        }
        agrees
    };
    candidates.find(is_sound).unwrap_or(Kernel::Portable)
}

/// Room for `len` bytes in `buffer`, in which no vector straddles two cache lines.
pub fn aligned(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len + CACHE_LINE {
        *buffer = vec![0; len + CACHE_LINE];
    }
    let skipped = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
    &mut buffer[skipped..][..len]
}
