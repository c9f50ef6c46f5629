//! Every method rebuilds the right shards, with exactly the traffic that it claims.

use coopfs::code::Method;
use itertools::Itertools;
use rand::prelude::*;

use crate::stripe::{LARGER, Stripe, small_geometries};

fn check(stripe: &Stripe, lost: &[usize], available: &[usize]) {
    let geometry = stripe.code.geometry();
    let (k, d, h, e) = (geometry.k(), geometry.d(), geometry.h(), lost.len());
    let (s, m, shard) = (d - k + 1, d - k + h, stripe.code.shard_len());
    let plan = stripe.code.plan_repair(lost, available).unwrap();
    let traffic = stripe.repair(&plan);
    let seen = (plan.method(), traffic.moved());
    if e > h || available.len() < d {
        assert_eq!(seen, (Method::Decode, (k + e - 1) * shard));
        assert_eq!(traffic.read, k * shard);
    } else if e == 1 {
        assert_eq!(seen, (Method::Single, d * shard / s));
        assert_eq!(traffic.read, d * shard / s);
    } else if e == h {
        assert_eq!(seen, (Method::Cooperative, h * (d + h - 1) * shard / m));
        assert_eq!(traffic.read, d * shard);
        assert!(traffic.downloads.iter().all(|message| message.payload.len() == shard / m));
    } else {
        let instance = shard / m;
        let rest = (e * d * instance / s).min((k + e - 1) * instance);
        assert_eq!(seen, (Method::Cooperative, e * (d + e - 1) * instance + (h - e) * rest));
    }
}

#[test]
fn every_failure_set_is_repaired_from_every_helper_set() {
    for params @ (n, k, d, _) in small_geometries().chain([(8, 5, 6, 2), (7, 3, 4, 3)]) {
        let stripe = Stripe::random(params, 1);
        for lost in (1..=n - k).flat_map(|count| (0..n).combinations(count)) {
            let survivors = || (0..n).filter(|node| !lost.contains(node));
            for helpers in [k, d].into_iter().dedup().flat_map(|c| survivors().combinations(c)) {
                check(&stripe, &lost, &helpers);
            }
        }
    }
}

#[test]
fn random_failure_sets_of_larger_geometries_are_repaired() {
    let mut rng = StdRng::seed_from_u64(4);
    for (params @ (n, k, ..), symbol_size) in LARGER {
        let stripe = Stripe::random(params, symbol_size);
        for count in (1..=n - k).cycle().take(2 * (n - k)) {
            let mut nodes: Vec<usize> = (0..n).collect();
            nodes.shuffle(&mut rng);
            check(&stripe, &nodes[..count], &nodes[count..]);
        }
    }
}

#[test]
fn the_last_node_of_the_widest_code_is_repaired() {
    let survivors: Vec<usize> = (1..253).collect();
    check(&Stripe::random((254, 251, 251, 2), 5), &[0, 253], &survivors);
}

#[test]
fn two_of_a_group_of_three_move_three_and_a_half_shards_against_four() {
    let stripe = Stripe::random((7, 3, 4, 3), 2);
    let (code, lost, helpers) = (stripe.code, [2, 5], [0, 1, 3, 6]);
    let cooperative = stripe.repair(&code.plan_repair(&lost, &helpers).unwrap());
    let decode = stripe.repair(&code.plan_decode(&lost, &helpers).unwrap());
    assert_eq!(2 * cooperative.moved(), 7 * code.shard_len());
    assert_eq!(decode.moved(), 4 * code.shard_len());
}
