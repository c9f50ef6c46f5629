//! Filling in whole nodes, and decoding single symbols.

use itertools::Itertools;
use rand::prelude::*;

use crate::stripe::{LARGER, Stripe, small_geometries};

fn check(stripe: &Stripe, lost: &[usize], rng: &mut StdRng) {
    let code = stripe.code;
    let available: Vec<usize> = (0..stripe.shards.len()).filter(|n| !lost.contains(n)).collect();
    let known: Vec<_> = available.iter().map(|&node| (node, &*stripe.shards[node])).collect();
    let mut filled = vec![vec![0xEE; code.shard_len()]; lost.len()];
    let mut wanted: Vec<_> =
        lost.iter().copied().zip(filled.iter_mut().map(|s| &mut **s)).collect();
    code.fill_in(&known, &mut wanted).unwrap();

    // The lost nodes that are not wanted are eliminated, never computed.
    let mut some = vec![vec![0xEE; code.shard_len()]; rng.random_range(0..=lost.len())];
    let mut wanted: Vec<_> = lost.iter().copied().zip(some.iter_mut().map(|s| &mut **s)).collect();
    code.fill_in(&known, &mut wanted).unwrap();
    assert!(filled.starts_with(&some), "{} without {lost:?}", code.geometry());

    for (&node, shard) in lost.iter().zip(&filled) {
        assert!(*shard == stripe.shards[node], "{} without {lost:?}", code.geometry());

        let symbol = rng.random_range(0..code.geometry().shard_symbols());
        let first = rng.random_range(0..code.symbol_size());
        let width = rng.random_range(1..=code.symbol_size() - first);
        let columns = |&(node, symbol): &(usize, usize)| {
            &stripe.shards[node][symbol * code.symbol_size() + first..][..width]
        };
        let recipe = code.plan_symbol(node, symbol, &available).unwrap();
        assert!(recipe.sources().iter().all(|(source, _)| available.contains(source)));
        let mut decoded = vec![0xEE; width];
        recipe.decode(&recipe.sources().iter().map(columns).collect_vec(), &mut decoded).unwrap();
        assert_eq!(decoded, columns(&(node, symbol)), "{} without {lost:?}", code.geometry());
    }
}

#[test]
fn every_failure_set_is_decoded() {
    let mut rng = StdRng::seed_from_u64(5);
    for params @ (n, k, ..) in small_geometries().chain([(8, 5, 6, 2)]) {
        let stripe = Stripe::random(params, 3);
        for lost in (0..=n - k).flat_map(|count| (0..n).combinations(count)) {
            check(&stripe, &lost, &mut rng);
        }
    }
}

#[test]
fn random_failure_sets_of_larger_geometries_are_decoded() {
    let mut rng = StdRng::seed_from_u64(6);
    for (params @ (n, k, ..), symbol_size) in LARGER {
        let stripe = Stripe::random(params, symbol_size);
        for count in 1..=n - k {
            let mut nodes: Vec<usize> = (0..n).collect();
            nodes.shuffle(&mut rng);
            check(&stripe, &nodes[..count], &mut rng);
        }
    }
}

#[test]
fn a_symbol_takes_a_few_symbols_and_not_the_stripe() {
    let code = crate::stripe::code((8, 5, 6, 2), 4096);
    for symbol in 0..768 {
        let one_lost = code.plan_symbol(1, symbol, &[0, 2, 3, 4, 5, 6, 7]).unwrap();
        assert_eq!(one_lost.sources(), [0, 2, 3, 4, 5, 6, 7].map(|node| (node, symbol)));
        let two_lost = code.plan_symbol(1, symbol, &[0, 2, 3, 4, 5, 7]).unwrap();
        assert_eq!(two_lost.sources(), [0, 2, 3, 4, 5, 7].map(|node| (node, symbol)));
    }
}

/// The size decides how the work is cut into tiles, runs and vectors.
#[test]
fn every_column_is_encoded_and_decoded_alike_whatever_the_symbol_size() {
    let mut rng = StdRng::seed_from_u64(7);
    let geometries = [(8, 5, 6, 2), (5, 2, 3, 2), (10, 7, 8, 2), (6, 4, 4, 2), (20, 16, 16, 2)];
    let sizes = [37, 64, 128, 192, 256, 1000, 4096, 5000, 40_000];
    for (params @ (n, k, ..), size) in geometries.into_iter().cartesian_product(sizes) {
        let narrow = crate::stripe::code(params, 1);
        if narrow.shard_len() * size > 4 << 20 {
            continue;
        }
        let stripe = Stripe::random(params, size);
        for column in [0, rng.random_range(0..size), size - 1] {
            let bytes = stripe.shards.iter().flat_map(|shard| shard[column..].iter().step_by(size));
            let bytes = bytes.copied().collect_vec();
            let (data, expected) = bytes.split_at(k * narrow.shard_len());
            let mut parity = vec![0; expected.len()];
            narrow.encode(data, &mut parity).unwrap();
            assert!(parity == expected, "{params:?} with {size}-byte symbols");
        }
        for count in 1..=n - k {
            check(&stripe, &rand::seq::index::sample(&mut rng, n, count).into_vec(), &mut rng);
        }
    }
}
