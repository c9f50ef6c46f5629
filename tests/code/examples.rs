//! The reference reproduces the paper's examples, and the library agrees with the reference.

use coopfs::code::Message;
use rand::prelude::*;

use crate::paper::field::{F7, F8, F256, Field};
use crate::paper::matrix::{apply, invert};
use crate::paper::{Mail, Paper, Shard};
use crate::stripe::{Stripe, code};

/// Repairs nodes 0 and 1 of a random codeword, and returns the symbols moved.
fn symbols_moved<F: Field>(paper: &Paper<F>, helpers: &[usize]) -> usize {
    let mut rng = StdRng::seed_from_u64(2);
    let shards = paper.encode(|| F::of(rng.random()));
    assert!(paper.is_codeword(&shards));
    let repair = paper.repair(&shards, &[0, 1], helpers);
    assert!(repair.shards == shards[..2]);
    repair.downloads.values().chain(repair.exchanges.values()).map(Vec::len).sum()
}

/// Example 1's R as powers of γ, with a dot for zero.
const EXAMPLE_1_R: [&str; 16] = [
    "00......0...0...",
    "01.......2....3.",
    "11......2...3...",
    "12.......4....6.",
    "..00.....0...0..",
    "..01....0......3",
    "..11.....2...3..",
    "..12....2......6",
    "....00....0...0.",
    "....01.....20...",
    "....11....2...3.",
    "....12.....43...",
    "......00...0...0",
    "......01..0..0..",
    "......11...2...3",
    "......12..2..3..",
];

#[test]
fn example_1_over_f7() {
    let (paper, helpers) = (Paper::<F7>::new(6, 2, 3, 2), [3, 4, 5]);
    let groups = paper.groups(&helpers);
    assert_eq!(groups.len(), 16);
    for ell in 0..8 {
        assert_eq!(groups[&(ell, 0)], [0, 3, 5, 6].map(|a| a + 8 * ell));
        assert_eq!(groups[&(ell, 1)], [1, 2, 4, 7].map(|a| a + 8 * ell));
    }

    let entry = |c: char| c.to_digit(10).map_or(F7::of(0), |p| F7::of(F7::GAMMA).pow(p as usize));
    let printed: Vec<Vec<F7>> = EXAMPLE_1_R.map(|row| row.chars().map(entry).collect()).into();
    assert_eq!(paper.recovery_matrix(0, &helpers, &groups[&(0, 0)]), printed);
    let inverse = invert(&printed);
    for column in 0..16 {
        let unit: Vec<F7> = (0..16).map(|row| F7::of(u8::from(row == column))).collect();
        assert_eq!(apply(&printed, &apply(&inverse, &unit)), unit);
    }

    assert_eq!(symbols_moved(&paper, &helpers), 512);
}

#[test]
fn example_2_over_f8() {
    let (paper, helpers) = (Paper::<F8>::new(7, 2, 4, 2), [3, 4, 5, 6]);
    let groups = paper.groups(&helpers);
    assert_eq!(groups.len(), 81 * 3);
    assert_eq!(groups[&(0, 0)], [0, 5, 7, 11, 13, 15, 19, 21, 26]);
    assert_eq!(groups[&(0, 1)], [1, 3, 8, 9, 14, 16, 20, 22, 24]);
    assert_eq!(groups[&(0, 2)], [2, 4, 6, 10, 12, 17, 18, 23, 25]);
    assert_eq!(symbols_moved(&paper, &helpers), 21_870);
}

#[test]
fn the_library_agrees_with_the_reference_over_gf256() {
    let bytes = |shard: &Shard<F256>| shard.concat().iter().map(|x| x.0).collect::<Vec<u8>>();
    let mail = |messages: &[Message]| -> Mail<F256> {
        let symbols = |m: &Message| m.payload.iter().copied().map(F256::of).collect();
        messages.iter().map(|m| ((m.from, m.to), symbols(m))).collect()
    };
    let mut rng = StdRng::seed_from_u64(3);
    for geometry @ (n, k, d, h) in
        [(4, 1, 2, 2), (6, 2, 3, 2), (6, 4, 4, 2), (7, 3, 4, 3), (8, 5, 6, 2), (6, 2, 4, 2)]
    {
        let paper = Paper::<F256>::new(n, k, d, h);
        let shards = paper.encode(|| F256::of(rng.random()));
        let expected: Vec<Vec<u8>> = shards.iter().map(bytes).collect();
        let stripe = Stripe::of(code(geometry, 1), expected[..k].concat());
        assert!(stripe.shards == expected, "{geometry:?} encodes differently");

        for _ in 0..3 {
            let mut nodes: Vec<usize> = (0..n).collect();
            nodes.shuffle(&mut rng);
            nodes[..h].sort_unstable();
            let (failed, helpers) = (&nodes[..h], &nodes[h..h + d]);
            let slow = paper.repair(&shards, failed, helpers);
            assert!(slow.shards.iter().zip(failed).all(|(shard, &i)| *shard == shards[i]));
            let fast = stripe.repair(&stripe.code.plan_repair(failed, helpers).unwrap());
            assert!(mail(&fast.downloads) == slow.downloads, "{geometry:?} {nodes:?}");
            assert!(mail(&fast.exchanges) == slow.exchanges, "{geometry:?} {nodes:?}");
        }
    }
}
