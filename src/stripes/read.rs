//! Reads many runs of stored bytes from all their disks at once, now or ahead of their use.

use super::decode::{ShardDecoder, split_range};
use super::fetch::{Ranges, ShardAt, ShardId};
use super::prefetch::Prefetch;
use super::stripe::Stripe;
use crate::devices::DeviceSet;
use crate::error::{PoolError, Result};
use crate::format::FRAME_LEN;
use crate::prelude::*;

/// Calls that one read may have waiting at the disks.
const WAVE: usize = 16;
/// A shard is read ahead whole if at least this part of it is wanted.
const WORTHWHILE_PART: usize = 4;

/// Some of a stripe's data, or for [`StripeReader`] of the bytes that it stores.
pub struct StripeRead<'a> {
    pub stripe: Stripe<'a>,
    pub range: Range<usize>,
}

/// The ranges that are wanted of each shard.
type Needs<'a> = BTreeMap<ShardId, (Stripe<'a>, Ranges)>;

impl StripeRead<'_> {
    fn by_node(&self) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        split_range(self.range.clone(), self.stripe.record.code.shard_len())
    }

    fn is_within_stripe(&self) -> bool {
        self.range.end <= self.stripe.record.len
    }
}

fn needs<'a>(runs: &[StripeRead<'a>]) -> Needs<'a> {
    let mut needs = Needs::new();
    for run in runs.iter().filter(|run| run.is_within_stripe()) {
        for (node, range) in run.by_node() {
            let id = ShardId { stripe: run.stripe.id, node };
            needs.entry(id).or_insert((run.stripe, Vec::new())).1.push(range);
        }
    }
    needs
}

pub struct StripeReader {
    devices: Arc<DeviceSet>,
    decoder: ShardDecoder,
}

impl StripeReader {
    pub(super) fn new(devices: Arc<DeviceSet>) -> Self {
        Self { decoder: ShardDecoder::new(devices.clone()), devices }
    }

    pub(super) fn decoder(&self) -> &ShardDecoder {
        &self.decoder
    }

    /// The bytes of each run, in pieces. The caller keeps the stripes pinned.
    pub fn read(&self, runs: &[StripeRead]) -> Result<Vec<Vec<Bytes>>> {
        if runs.is_empty() {
            return Ok(Vec::new());
        }
        let (readable, mut fetched) = (self.devices.available()?, HashMap::new());
        let start = |(id @ ShardId { node, .. }, (stripe @ Stripe { record, .. }, ranges))| {
            let source = ShardAt { stripe, node, member: readable.fast_holder_of(record, node)? };
            Some((id, self.decoder.fetcher().start_fetch(source, ranges)))
        };
        for wave in &needs(runs).into_iter().filter_map(start).chunks(WAVE) {
            for (key, fetch) in wave.collect_vec() {
                fetched.extend(fetch.wait(false).map(|blocks| (key, blocks)));
            }
        }
        let assemble = |run: &StripeRead| {
            if !run.is_within_stripe() {
                return Err(PoolError::Unreadable(run.stripe.id));
            }
            let mut pieces = Vec::new();
            for (node, range) in run.by_node() {
                match fetched.get(&ShardId { stripe: run.stripe.id, node }) {
                    Some(blocks) => pieces.push(blocks.get(range)),
                    // This finds out what is wrong, and decodes around it.
                    None => pieces.extend(self.decoder.read_shard(run.stripe, node, range)?),
                }
            }
            Ok(pieces)
        };
        runs.iter().map(assemble).collect()
    }

    /// Starts to fetch `runs`. A shard that holds much of them is fetched whole; if its disk is slow or away, the
    /// shards that decode it are.
    pub fn prefetch(&self, runs: &[StripeRead]) -> Vec<Arc<Prefetch>> {
        let (readable, fetcher, mut started) =
            (self.devices.readable(), self.decoder.fetcher(), Vec::new());
        for (ShardId { node, .. }, (stripe @ Stripe { record, .. }, ranges)) in needs(runs) {
            let (code, wanted) = (record.code, ranges.iter().map(Range::len).sum::<usize>());
            let source = |node| {
                Some(ShardAt { stripe, node, member: readable.fast_holder_of(record, node)? })
            };
            if wanted < code.shard_len() / WORTHWHILE_PART {
                // A long run that reaches into the front of a shard most likely goes on, and then has it fetched whole.
                let is_front = wanted > FRAME_LEN
                    && ranges[0].start == 0
                    && ranges.iter().tuple_windows().all(|(a, b)| a.end >= b.start);
                started.extend(
                    source(node)
                        .filter(|_| !is_front)
                        .and_then(|it| fetcher.start_prefetch(it, &ranges)),
                );
                continue;
            }
            let whole = 0..code.shard_len();
            let sources = match source(node) {
                Some(source) => vec![source],
                None => (0..code.geometry().n()).filter_map(source).collect(),
            };
            let sources = sources.into_iter().take(code.geometry().k());
            started.extend(
                sources.filter_map(|it| fetcher.start_prefetch(it, std::slice::from_ref(&whole))),
            );
        }
        started
    }
}
