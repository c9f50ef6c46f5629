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
        assert_eq!(two_lost.sources().len(), 6 * 4);
    }
}
