//! What repairs cost: as counted, as a plan predicts, and as Reed-Solomon would have it.

use std::ops::{AddAssign, Range};

use serde::{Deserialize, Serialize};

use super::stripe_capacity;
use crate::code::{Code, CodeError, Geometry};
use crate::disk::{Slot, whole_blocks};

/// Shard payload only: checksums and framing are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub stripes: u64,
    pub rebuilt_bytes: u64,
    pub disk_read_bytes: u64,
    pub download_bytes: u64,
    pub exchange_bytes: u64,
}

/// What one disk has sent another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub from: Slot,
    pub to: Slot,
    pub bytes: u64,
}

/// What Reed-Solomon would have moved. Computed, not measured.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Baselines {
    /// Each newcomer fetches `k` shards and decodes.
    pub each_decodes_bytes: u64,
    /// One newcomer does, and forwards the others' shards.
    pub one_forwards_bytes: u64,
}

impl Traffic {
    pub fn moved_bytes(&self) -> u64 {
        self.download_bytes.saturating_add(self.exchange_bytes)
    }

    /// The cost of losing `count` disks, over one turn of full stripes, and Reed-Solomon's.
    pub fn predict(geometry: Geometry, count: usize) -> Result<(Self, Baselines), CodeError> {
        let (n, symbols) = (geometry.n(), geometry.k() * geometry.shard_symbols());
        let code = Code::new(geometry, stripe_capacity(geometry) / symbols)?;
        let (mut total, mut baselines) = (Self::default(), Baselines::default());
        for turn in 0..n {
            let nodes: Vec<_> = (0..n).map(|node| (node + turn) % n).collect();
            let plan = code.plan_repair(&nodes[..count], &nodes[count..])?;
            let rebuilt_bytes = (count * code.shard_len()) as u64;
            let exchange_bytes = plan.bytes_exchanged() as u64;
            total += Self { stripes: 1, rebuilt_bytes, exchange_bytes, ..Self::default() };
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
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.stripes += other.stripes;
        self.rebuilt_bytes += other.rebuilt_bytes;
        self.disk_read_bytes += other.disk_read_bytes;
        self.download_bytes += other.download_bytes;
        self.exchange_bytes += other.exchange_bytes;
    }
}

impl Baselines {
    /// Counts one stripe.
    pub fn add(&mut self, code: Code, rebuilt_bytes: u64) {
        let (k, shard) = (code.geometry().k() as u64, code.shard_len() as u64);
        self.each_decodes_bytes += k * rebuilt_bytes;
        self.one_forwards_bytes += (k - 1) * shard + rebuilt_bytes;
    }
}
