//! Rebuilds lost shards by the roles of helper and newcomer, and counts the bytes that they send.
//!
//! `cargo run --example repair -- 1 6` loses those nodes.

use coopfs::code::{Code, Geometry, Message};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut lost: Vec<usize> =
        std::env::args().skip(1).map(|node| node.parse()).collect::<Result<_, _>>()?;
    if lost.is_empty() {
        lost = vec![1, 6];
    }
    let (n, k) = (8, 5);
    let code = Code::new(Geometry::new(n, k, 6, 2)?, 64)?;
    let mut stripe: Vec<u8> = (0..n * code.shard_len()).map(|at| (at * at % 251) as u8).collect();
    let (data, parity) = stripe.split_at_mut(k * code.shard_len());
    code.encode(data, parity)?;
    let shards: Vec<&[u8]> = stripe.chunks(code.shard_len()).collect();

    let available: Vec<usize> = (0..n).filter(|node| !lost.contains(node)).collect();
    let plan = code.plan_repair(&lost, &available)?;
    let (mut downloads, mut read) = (Vec::new(), 0);
    for &node in plan.helpers() {
        let helper = plan.helper(node)?;
        let bytes: Vec<u8> =
            helper.reads().into_iter().flat_map(|range| &shards[node][range]).copied().collect();
        read += bytes.len();
        downloads.extend(helper.send(&bytes)?);
    }

    let (mut partial_shards, mut exchanges) = (Vec::new(), Vec::new());
    for &node in plan.newcomers() {
        let (partial, sent) = plan.newcomer(node)?.download(&addressed_to(node, &downloads))?;
        partial_shards.push((node, partial));
        exchanges.extend(sent);
    }
    for (node, partial) in partial_shards {
        assert_eq!(partial.exchange(&addressed_to(node, &exchanges))?, shards[node]);
    }

    let moved: usize =
        downloads.iter().chain(&exchanges).map(|message| message.payload.len()).sum();
    let per_byte = |bytes: usize| bytes as f64 / (lost.len() * code.shard_len()) as f64;
    let forwarded = per_byte((k + lost.len() - 1) * code.shard_len());
    println!(
        "{:?}: {:.2} moved and {:.2} read for each byte rebuilt",
        plan.method(),
        per_byte(moved),
        per_byte(read)
    );
    println!(
        "Reed-Solomon moves {forwarded:.2} if one node decodes and forwards, or {k:.2} if each decodes"
    );
    Ok(())
}

fn addressed_to(node: usize, messages: &[Message]) -> Vec<Message> {
    messages.iter().filter(|message| message.to == node).cloned().collect()
}
