//! Encodes some bytes into eight shards, loses three, and gets them back from the other five.

use coopfs::code::{Code, Geometry};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let code = Code::new(Geometry::new(8, 5, 6, 2)?, 16)?;
    let data: Vec<u8> =
        b"the only copy ".iter().copied().cycle().take(5 * code.shard_len()).collect();
    let mut parity = vec![0; 3 * code.shard_len()];
    code.encode(&data, &mut parity)?;

    let stripe = [data, parity].concat();
    let shards: Vec<&[u8]> = stripe.chunks(code.shard_len()).collect();
    let known = [1, 3, 5, 6, 7].map(|node| (node, shards[node]));
    let mut rebuilt = [0, 2, 4].map(|node| (node, vec![0; code.shard_len()]));
    code.fill_in(&known, &mut rebuilt.each_mut().map(|(node, shard)| (*node, &mut shard[..])))?;

    for (node, shard) in rebuilt {
        assert_eq!(shard, shards[node]);
        println!("node {node} is back, with {} bytes", shard.len());
    }
    Ok(())
}
