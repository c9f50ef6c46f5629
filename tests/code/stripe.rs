//! An encoded stripe, and a driver that carries a repair's messages.

use coopfs::code::{Code, Geometry, Message, RepairPlan};
use itertools::iproduct;
use rand::prelude::*;

pub type Params = (usize, usize, usize, usize);

pub fn code((n, k, d, h): Params, symbol_size: usize) -> Code {
    Code::new(Geometry::new(n, k, d, h).unwrap(), symbol_size).unwrap()
}

/// Every valid geometry of up to six nodes whose shards are small.
pub fn small_geometries() -> impl Iterator<Item = Params> {
    iproduct!(2..=6, 1..6, 1..6, 1..6)
        .filter(|&(n, k, d, h)| Geometry::new(n, k, d, h).is_ok_and(|g| g.shard_symbols() < 4200))
}

/// Geometries with s = 1 to 5, as `(parameters, symbol size)`. One symbol spans several tiles.
pub const LARGER: [(Params, usize); 9] = [
    ((8, 5, 6, 2), 67),
    ((9, 4, 5, 4), 3),
    ((12, 9, 10, 2), 2),
    ((8, 3, 5, 3), 1),
    ((7, 2, 5, 2), 1),
    ((6, 1, 5, 1), 1),
    ((20, 14, 14, 4), 9001),
    ((5, 2, 3, 2), 4099),
    ((254, 246, 246, 5), 33),
];

pub struct Stripe {
    pub code: Code,
    pub shards: Vec<Vec<u8>>,
}

pub struct Traffic {
    pub read: usize,
    pub downloads: Vec<Message>,
    pub exchanges: Vec<Message>,
}

impl Traffic {
    pub fn moved(&self) -> usize {
        self.downloads.iter().chain(&self.exchanges).map(|m| m.payload.len()).sum()
    }
}

pub fn addressed_to(node: usize, messages: &[Message]) -> Vec<Message> {
    messages.iter().rev().filter(|message| message.to == node).cloned().collect()
}

impl Stripe {
    pub fn of(code: Code, data: Vec<u8>) -> Self {
        let mut parity = vec![0xEE; code.geometry().r() * code.shard_len()];
        code.encode(&data, &mut parity).unwrap();
        let shards = [data, parity].concat().chunks(code.shard_len()).map(Vec::from).collect();
        Self { code, shards }
    }

    pub fn random(params: Params, symbol_size: usize) -> Self {
        let code = code(params, symbol_size);
        let mut data = vec![0; params.1 * code.shard_len()];
        StdRng::seed_from_u64(7).fill_bytes(&mut data);
        Self::of(code, data)
    }

    /// Runs the roles, and asserts that each newcomer ends up with its shard.
    pub fn repair(&self, plan: &RepairPlan) -> Traffic {
        let mut traffic = Traffic { read: 0, downloads: Vec::new(), exchanges: Vec::new() };
        for &node in plan.helpers() {
            let helper = plan.helper(node).unwrap();
            let read: Vec<_> = helper.reads().into_iter().map(|r| &self.shards[node][r]).collect();
            let read = read.concat();
            traffic.read += read.len();
            traffic.downloads.extend(helper.send(&read).unwrap());
        }
        let mut partials = Vec::new();
        for &node in plan.newcomers() {
            let downloads = addressed_to(node, &traffic.downloads);
            let (partial, sent) = plan.newcomer(node).unwrap().download(&downloads).unwrap();
            partials.push((node, partial));
            traffic.exchanges.extend(sent);
        }
        for (node, partial) in partials {
            let shard = partial.exchange(&addressed_to(node, &traffic.exchanges)).unwrap();
            assert!(shard == self.shards[node], "node {node} is wrong after {plan:?}");
        }
        traffic
    }
}
