//! What a repair is expected to cost, and what one has moved between two disks.

use super::seal::stripe_capacity;
use crate::backend::whole_blocks;
use crate::code::{Code, CodeError, Geometry};
use crate::format::{Baselines, Slot, Traffic};
use crate::prelude::*;

/// What one disk has sent another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub from: Slot,
    pub to: Slot,
    pub bytes: u64,
}

/// The cost of losing `count` disks, over one turn of full stripes, and Reed-Solomon's.
pub fn predict_traffic(
    geometry: Geometry,
    count: usize,
) -> Result<(Traffic, Baselines), CodeError> {
    let (n, symbols) = (geometry.n(), geometry.k() * geometry.shard_symbols());
    let code = Code::new(geometry, stripe_capacity(geometry) / symbols)?;
    let (mut total, mut baselines) = (Traffic::default(), Baselines::default());
    for rotation in 0..n {
        let nodes: Vec<_> = (0..n).map(|node| (node + rotation) % n).collect();
        let plan = code.plan_repair(&nodes[..count], &nodes[count..])?;
        let rebuilt_bytes = (count * code.shard_len()) as u64;
        let exchange_bytes = plan.bytes_exchanged() as u64;
        total += Traffic { stripes: 1, rebuilt_bytes, exchange_bytes, ..Traffic::default() };
        // The first k helpers are all alike, and so are the others.
        let (decoders, others) = plan.helpers().split_at(geometry.k());
        for alike in [decoders, others].into_iter().filter(|alike| !alike.is_empty()) {
            let blocks = whole_blocks(&plan.helper(alike[0])?.reads(), code.shard_len());
            let read: usize = blocks.iter().map(Range::len).sum();
            total.disk_read_bytes += (alike.len() * read) as u64;
            total.download_bytes += (alike.len() * plan.bytes_from_helper(alike[0])) as u64;
        }
        baselines.add(code, rebuilt_bytes);
    }
    Ok((total, baselines))
}
