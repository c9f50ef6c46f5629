//! Reads many runs of bytes from all their disks at once, now or ahead of their use.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;

use super::read::{join, split};
use super::record::ShardId;
use super::{Early, Result, Store, StoreError, StripeRecord};
use crate::disk::StripeId;

/// Calls that one read may have waiting at the disks.
const WAVE: usize = 16;
/// A shard is read ahead if at least this part of it is wanted.
const WORTHWHILE_PART: usize = 4;

/// Some of a stripe's data.
pub struct Run<'a> {
    pub id: StripeId,
    pub record: &'a StripeRecord,
    pub range: Range<usize>,
}

/// The ranges that are wanted of each shard.
type Needs<'a> = BTreeMap<ShardId, (&'a StripeRecord, Vec<Range<usize>>)>;

impl Run<'_> {
    fn by_node(&self) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        split(self.range.clone(), self.record.code.shard_len())
    }

    fn is_within_stripe(&self) -> bool {
        self.range.end <= self.record.len
    }
}

fn needs<'a>(runs: &[Run<'a>]) -> Needs<'a> {
    let mut needs = Needs::new();
    for run in runs.iter().filter(|run| run.is_within_stripe()) {
        for (node, range) in run.by_node() {
            let id = ShardId { stripe: run.id, node };
            needs.entry(id).or_insert((run.record, Vec::new())).1.push(range);
        }
    }
    needs
}

impl Store {
    /// The bytes of each run, in pieces. The caller keeps the stripes pinned.
    pub fn read(&self, runs: &[Run]) -> Result<Vec<Vec<Bytes>>> {
        if runs.is_empty() {
            return Ok(Vec::new());
        }
        let (readers, mut fetched) = (self.available()?, HashMap::new());
        let start = |(id, (record, ranges)): (ShardId, (&StripeRecord, _))| {
            let member = record.prompt_holder(id.node, &readers)?;
            Some((id, self.start_fetch(member, id, record, ranges)))
        };
        for wave in &needs(runs).into_iter().filter_map(start).chunks(WAVE) {
            for (key, fetch) in wave.collect_vec() {
                fetched.extend(fetch.wait(false).map(|blocks| (key, blocks)));
            }
        }
        let assemble = |run: &Run| {
            if !run.is_within_stripe() {
                return Err(StoreError::Unreadable(run.id));
            }
            let mut pieces = Vec::new();
            for (node, range) in run.by_node() {
                match fetched.get(&ShardId { stripe: run.id, node }) {
                    Some(blocks) => pieces.push(blocks.get(range)),
                    // This finds out what is wrong, and decodes around it.
                    None => self.read_shard(run.id, run.record, node, range, &mut pieces)?,
                }
            }
            Ok(pieces)
        };
        runs.iter().map(assemble).collect()
    }

    /// All of a stripe's data. The caller keeps it pinned.
    pub fn read_stripe(&self, id: StripeId, record: &StripeRecord) -> Result<Bytes> {
        Ok(join(self.read(&[Run { id, record, range: 0..record.len }])?.concat()))
    }

    /// Starts to fetch the shards that hold much of `runs`, or that it takes to decode those.
    pub fn read_ahead(&self, runs: &[Run]) -> Vec<Arc<Early>> {
        let (readers, mut started) = (self.members.readers(), Vec::new());
        for (ShardId { stripe, node }, (record, ranges)) in needs(runs) {
            let (code, wanted) = (record.code, ranges.iter().map(Range::len).sum::<usize>());
            if wanted < code.shard_len() / WORTHWHILE_PART {
                continue;
            }
            let source = |node| {
                let member = record.prompt_holder(node, &readers)?;
                Some((member, ShardId { stripe, node }))
            };
            let sources = match source(node) {
                Some(source) => vec![source],
                None => (0..code.geometry().n()).filter_map(source).collect(),
            };
            let sources = sources.into_iter().take(code.geometry().k());
            started.extend(sources.filter_map(|(member, id)| self.start_early(member, id, record)));
        }
        started
    }
}
