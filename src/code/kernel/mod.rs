//! The one bulk operation of the code: `target = Σ factor · source`.

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "SIMD intrinsics")]
mod avx2;
mod scalar;

use super::field::Gf;

pub type Term<'a> = (Gf, &'a [u8]);

/// Terms summed in one pass over the target.
const BATCH: usize = 8;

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
        let mut batch: [Term; BATCH] = [(Gf::ZERO, &[]); BATCH];
        let (mut count, mut accumulate) = (0, false);
        for term in terms {
            if count == BATCH {
                self.sum(target, &batch, accumulate);
                (count, accumulate) = (0, true);
            }
            batch[count] = term;
            count += 1;
        }
        self.sum(target, &batch[..count], accumulate);
    }

    fn sum(self, target: &mut [u8], terms: &[Term], accumulate: bool) {
        assert!(terms.iter().all(|(_, source)| source.len() == target.len()));
        let done = match self {
            Self::Scalar => 0,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.sum_whole_vectors(target, terms, accumulate),
        };
        if done < target.len() {
            scalar::sum_from(done, target, terms, accumulate);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::prelude::*;

    #[test]
    fn kernels_agree_with_each_other_and_the_field_on_odd_lengths() {
        let mut rng = StdRng::seed_from_u64(1);
        for len in (0..300).chain([1023, 4095, 4097]) {
            let count = len % (2 * BATCH + 3);
            // The first byte is skipped, so that sources are misaligned.
            let sources: Vec<(Gf, Vec<u8>)> = (0..count)
                .map(|term| {
                    let factor = if term % 3 == 2 { 1 } else { (len + term) as u8 };
                    (Gf(factor), (0..=len).map(|_| rng.random()).collect())
                })
                .collect();
            let terms = || sources.iter().map(|(factor, bytes)| (*factor, &bytes[1..]));
            let expected: Vec<u8> = (0..len)
                .map(|at| terms().fold(0, |sum, (f, bytes)| sum ^ (f * Gf(bytes[at])).0))
                .collect();
            for kernel in [Kernel::Scalar, Kernel::detect()] {
                let mut target = vec![0xA5; len];
                kernel.combine(&mut target, terms());
                assert_eq!(target, expected, "{} at length {len}", kernel.name());
            }
        }
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn avx2_is_chosen_where_the_cpu_has_it() {
        let chosen = Kernel::detect().name() == "avx2";
        assert_eq!(chosen, is_x86_feature_detected!("avx2"));
    }
}
