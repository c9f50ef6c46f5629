//! Each kernel that this CPU has, and a model of the widest, against the field.

use itertools::{Itertools, iproduct};
use rand::prelude::*;

use super::model::{Model, affine};
use super::sums::BATCH;
use super::tables::MATRICES;
use super::*;

const SOUND_MODEL: Kernel = Kernel::Model(Model { flaw: None });
/// Follows each target, and must stay.
const GUARD: [u8; 70] = [0xA5; 70];

/// Each kernel with lengths that end in every shape of block, and with a seed.
fn cases() -> impl Iterator<Item = (Kernel, usize, StdRng)> {
    let kernels = Kernel::supported().chain([SOUND_MODEL]);
    let lengths = (0..330).chain([511, 512, 513, 575, 577, 1023, 4097]);
    iproduct!(kernels, lengths).map(|(it, len)| (it, len, StdRng::seed_from_u64(len as u64)))
}

/// Random, or all the same byte.
fn bytes(rng: &mut StdRng, len: usize) -> Vec<u8> {
    let fixed = [0x00, 0x80, 0xFF].get(rng.random_range(0..9)).copied();
    (0..len).map(|_| fixed.unwrap_or_else(|| rng.random())).collect()
}

fn guarded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &GUARD].concat()
}

fn sum(len: usize, terms: &[Term]) -> Vec<u8> {
    let byte = |at| terms.iter().fold(0, |sum, (factor, bytes)| sum ^ (*factor * Gf(bytes[at])).0);
    (0..len).map(byte).collect()
}

#[test]
fn sums_are_the_fields_at_any_length_and_alignment() {
    for (kernel, len, mut rng) in cases() {
        // The first byte is skipped, so that sources are misaligned. Some go on beyond the run.
        let sources = (0..len % (3 * BATCH + 5)).map(|at| bytes(&mut rng, 1 + len + at % 2 * 64));
        let sources = sources.collect_vec();
        let term =
            |at: usize| (Gf(if at % 3 == 2 { 1 } else { (len + at) as u8 }), &sources[at][1..]);
        let terms = (0..sources.len()).map(term).collect_vec();
        let (mut target, scale) = (guarded(&vec![0xEE; 2 * len]), Gf(1 + (len % 3) as u8));
        let runs = [(len, terms.iter().copied()), (0, terms[..terms.len() / 2].iter().copied())];
        kernel.run(Sums { target: &mut target, len, scale, runs: runs.into_iter() });
        let both = [sum(len, &terms[..terms.len() / 2]), sum(len, &terms)].concat();
        assert_eq!(target, guarded(&sum(2 * len, &[(scale, &both)])), "{kernel:?} at {len}");
    }
}

#[test]
fn the_fused_forms_are_their_sums() {
    for (kernel, len, mut rng) in cases() {
        let [base, scale, share] = [(); 3].map(|()| Gf(rng.random()));
        let sources = (0..3 + len % 11).map(|_| bytes(&mut rng, len)).collect_vec();
        let sources = sources.iter().map(Vec::as_slice).collect_vec();
        // Mostly successive, with a gap after every fourth.
        let powers = (0..sources.len()).rev().map(|at| Gf::generator_to(at + at / 4)).collect_vec();
        let terms = |more: Gf| {
            let factors = powers.iter().map(|&power| scale * (power + base) + more);
            factors.zip(sources.iter().copied()).collect_vec()
        };
        let bases = [sum(len, &terms(Gf::ONE)), sum(len, &terms(Gf::ZERO))];
        let mut nodes = [(); 3].map(|()| guarded(&vec![0xEE; len]));
        let [first, second, _] = nodes.each_mut().map(|node| &mut node[..len]);
        let factors = &PairFactors::new(&powers, base, scale);
        kernel.run(Pair { first, second, sources: &sources, factors });
        assert_eq!(nodes[..2], bases.each_ref().map(|it| guarded(it)), "{kernel:?} at {len}");

        let terms: [Term; 3] = terms(Gf::ZERO)[..3].try_into().unwrap();
        let targets = nodes.each_mut().map(Vec::as_mut_slice);
        kernel.run(Third { nodes: targets, len, share, runs: once((0, terms)) });
        let third = sum(len, &terms);
        let plus = |base: usize, share| sum(len, &[(Gf::ONE, &bases[base]), (share, &third)]);
        let expected = [plus(0, share), plus(1, share + Gf::ONE), third.clone()];
        assert_eq!(nodes, expected.map(|it| guarded(&it)), "{kernel:?} at {len}");

        for run in (1..=len / 2).filter(|run| len % (2 * run) == 0) {
            let (mut target, source) = (guarded(sources[1]), sources[0]);
            kernel.run(AddSwapped { target: &mut target[..len], source, run, factor: scale });
            let added = |at| match at / run % 2 {
                0 => (scale * Gf(source[at + run])).0,
                _ => source[at - run],
            };
            let expected = (0..len).map(|at| sources[1][at] ^ added(at)).collect_vec();
            assert_eq!(target, guarded(&expected), "{kernel:?} at {len}, in runs of {run}");
        }
    }
}

#[test]
fn the_gfni_matrices_multiply_in_the_field() {
    // The instruction's identity matrix, which fixes the order of rows and of columns.
    assert_eq!(MATRICES[1], 0x0102_0408_1020_4080);
    for (factor, byte) in iproduct!(0..=255, 0..=255) {
        assert_eq!(affine(MATRICES[usize::from(factor)], byte), (Gf(factor) * Gf(byte)).0);
    }
}

#[test]
fn a_kernel_with_one_wrong_bit_is_passed_over() {
    for factor in [0, 2, 0x1D, 0xFF] {
        let flawed = Kernel::Model(Model { flaw: Some(Gf(factor)) });
        let chosen = first_sound([flawed, SOUND_MODEL].into_iter());
        assert!(matches!(chosen, Kernel::Model(Model { flaw: None })));
        assert!(matches!(first_sound(once(flawed)), Kernel::Portable));
    }
}

#[test]
fn the_fastest_kernel_of_this_cpu_passes_and_is_chosen() {
    let chosen = Kernel::detect().name();
    assert_eq!(chosen, Kernel::supported().next().unwrap().name());
    #[cfg(target_arch = "x86_64")]
    assert_eq!(chosen != "scalar", is_x86_feature_detected!("avx2"));
    #[cfg(target_arch = "aarch64")]
    assert_eq!(chosen, "neon");
}
