//! Each kernel that this CPU has, against the field.

use itertools::{Itertools, iproduct};
use rand::prelude::*;

use super::*;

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

#[test]
fn the_fused_forms_are_their_sums() {
    let mut rng = StdRng::seed_from_u64(1);
    for (len, kernel) in iproduct!((0..300).chain([4097]), [Kernel::Scalar, Kernel::detect()]) {
        let sum = |terms: &[Term]| {
            let byte = |at| terms.iter().fold(0, |sum, (f, bytes)| sum ^ (*f * Gf(bytes[at])).0);
            (0..len).map(byte).collect_vec()
        };
        let (k, scale) = (3 + len % 11, Gf(rng.random()));
        let bytes = (0..k).map(|_| (0..len).map(|_| rng.random()).collect_vec()).collect_vec();
        let sources = bytes.iter().map(Vec::as_slice).collect_vec();
        let factor = |j| scale * (Gf::generator_to(k) + Gf::generator_to(j));
        let terms = (0..k).map(|j| (factor(j), sources[j])).collect_vec();
        let others = terms.iter().map(|&(factor, source)| (factor + Gf::ONE, source)).collect_vec();
        let bases = [sum(&others), sum(&terms)];
        for scale in [None, Some(scale)] {
            let mut pair = [vec![0xA5; len], vec![0xA5; len]];
            let targets = pair.each_mut().map(Vec::as_mut_slice);
            kernel.pair(targets, &sources, &(0..k).map(factor).collect_vec(), scale);
            assert_eq!(pair, bases, "{kernel:?} at length {len}");
        }

        for run in (1..=len / 2).filter(|run| len % (2 * run) == 0) {
            let mut target = bytes[1].clone();
            kernel.add_swapped(&mut target, sources[0], run, scale);
            let added = |at| match at / run % 2 {
                0 => (scale * Gf(bytes[0][at + run])).0,
                _ => bytes[0][at - run],
            };
            assert_eq!(target, (0..len).map(|at| bytes[1][at] ^ added(at)).collect_vec());
        }

        let (terms, share) = ([terms[0], terms[1], terms[2]], Gf(rng.random()));
        let mut nodes = [bases[0].clone(), bases[1].clone(), vec![0xA5; len]];
        kernel.third(nodes.each_mut().map(Vec::as_mut_slice), terms, share);
        let third = sum(&terms);
        let plus = |base: usize, share| sum(&[(Gf::ONE, &bases[base]), (share, &third)]);
        assert_eq!(nodes, [plus(0, share), plus(1, share + Gf::ONE), third.clone()]);
    }
}
