//! `vectors.json` pins the bytes of shards and messages, and so the on-disk code.

use std::collections::BTreeSet;

use coopfs::code::Message;
use serde::Deserialize;

use crate::stripe::{Stripe, code};

#[derive(Deserialize)]
struct Vector {
    n: usize,
    k: usize,
    d: usize,
    h: usize,
    shards: Vec<String>,
    failed: Vec<usize>,
    helpers: Vec<usize>,
    messages: BTreeSet<Sent>,
    exchanges: BTreeSet<Sent>,
}

#[derive(Deserialize, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Sent {
    from: usize,
    to: usize,
    crc32: String,
}

fn crc(bytes: &[u8]) -> String {
    format!("{:08x}", crc32fast::hash(bytes))
}

fn sent(messages: &[Message]) -> BTreeSet<Sent> {
    messages.iter().map(|m| Sent { from: m.from, to: m.to, crc32: crc(&m.payload) }).collect()
}

#[test]
fn shards_and_messages_match_the_vectors() {
    let vectors: Vec<Vector> = serde_json::from_str(include_str!("vectors.json")).unwrap();
    assert_eq!(vectors.len(), 7);
    for vector in vectors {
        let code = code((vector.n, vector.k, vector.d, vector.h), 1);
        let mut state = 1u32;
        let data = (0..vector.k * code.shard_len()).map(|_| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 24) as u8
        });
        let stripe = Stripe::of(code, data.collect());
        assert_eq!(stripe.shards.iter().map(|s| crc(s)).collect::<Vec<_>>(), vector.shards);
        let traffic = stripe.repair(&code.plan_repair(&vector.failed, &vector.helpers).unwrap());
        assert_eq!(sent(&traffic.downloads), vector.messages);
        assert_eq!(sent(&traffic.exchanges), vector.exchanges);
    }
}
