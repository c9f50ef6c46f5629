//! Gets verified blocks of one shard: from its disk, or from a read that was begun ahead of time.

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::prefetch::{Prefetch, Prefetches};
use super::stripe::Stripe;
use crate::backend::{self, Blocks, ChecksumTable, DiskError, whole_blocks};
use crate::devices::{DeviceSet, Member, MemberIo};
use crate::format::StripeId;
use crate::prelude::*;

/// A shard whose table is here takes one seek to read from.
const TABLE_CACHE_BYTES: u64 = 32 << 20;
/// Runs of up to this mean length are read ahead only while their disk answers within [`MAX_LATENCY_FOR_PIECES`]. Each may
/// cost a seek, and other readers wait behind them.
const MAX_PIECE: usize = 128 << 10;
const MAX_LATENCY_FOR_PIECES: Duration = Duration::from_millis(250);

pub struct Fetcher {
    devices: Arc<DeviceSet>,
    tables: Arc<Cache<ShardId, ChecksumTable, ByLength>>,
    prefetches: Prefetches<ShardId>,
}

#[derive(Clone)]
pub struct ByLength;

impl<K, V: AsRef<[u8]>> Weighter<K, V> for ByLength {
    fn weight(&self, _: &K, value: &V) -> u64 {
        const ENTRY_OVERHEAD: u64 = 128;
        value.as_ref().len() as u64 + ENTRY_OVERHEAD
    }
}

pub struct Fetch<'a> {
    fetcher: &'a Fetcher,
    source: ShardAt<'a>,
    mode: FetchMode<'a>,
}

enum FetchMode<'a> {
    Call(MemberIo<'a, Blocks>),
    Prefetch(Arc<Prefetch>, Ranges),
}

impl Fetcher {
    pub fn new(devices: Arc<DeviceSet>) -> Self {
        let tables = Arc::new(Cache::with_weighter(4096, TABLE_CACHE_BYTES, ByLength));
        Self { devices, tables, prefetches: Prefetches::default() }
    }

    pub fn start_fetch<'a>(&'a self, source: ShardAt<'a>, ranges: Ranges) -> Fetch<'a> {
        let mode = match self.prefetches.find(source.id(), &ranges) {
            Some(prefetch) => FetchMode::Prefetch(prefetch, ranges),
            None => FetchMode::Call(self.ask(source, ranges)),
        };
        Fetch { fetcher: self, source, mode }
    }

    /// `None` if too much has been read ahead already, or the disk is too busy for it.
    pub fn start_prefetch(
        &self,
        source: ShardAt,
        ranges: &[Range<usize>],
    ) -> Option<Arc<Prefetch>> {
        let blocks = whole_blocks(ranges, source.stripe.record.code.shard_len());
        let is_in_pieces = blocks.iter().map(Range::len).sum::<usize>() <= blocks.len() * MAX_PIECE;
        // Behind a slow link, more would only make the calls time out.
        let is_too_busy = source.member.is_remote() && self.devices.is_congested()
            || is_in_pieces && source.member.latency() > MAX_LATENCY_FOR_PIECES;
        self.prefetches.find_or_start(source.id(), blocks, |blocks| {
            (!is_too_busy).then(|| self.ask(source, blocks).detach())
        })
    }

    fn ask<'a>(&'a self, source: ShardAt<'a>, ranges: Ranges) -> MemberIo<'a, Blocks> {
        let (tables, id, shard) =
            (self.tables.clone(), source.id(), source.stripe.shard(source.node));
        self.devices.submit(source.member, move |disk| {
            let table = match tables.get(&id) {
                Some(table) => table,
                None => shard.read_table(disk).inspect(|t| tables.insert(id, t.clone()))?,
            };
            shard.read(disk, &table, &ranges)
        })
    }
}

impl Fetch<'_> {
    /// Unless `waits` is set, it gives up on a slow disk, which is not faulted for that.
    pub fn wait(self, waits: bool) -> backend::Result<Blocks> {
        let call = match self.mode {
            FetchMode::Call(call) => call,
            FetchMode::Prefetch(prefetch, ranges) => match prefetch.wait(self.source.member) {
                Some(Ok(blocks)) => return Ok(blocks),
                None if !waits => return Err(DiskError::Timeout),
                // What was wrong with the shard may lie outside these ranges.
                Some(Err(())) | None => self.fetcher.ask(self.source, ranges),
            },
        };
        if waits { call.wait() } else { call.wait_briefly() }
    }
}

/// What caches know a shard by. Its checksums will not do: in version 1, any two blocks that end in their own
/// CRC-32 have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId {
    pub stripe: StripeId,
    pub node: usize,
}

/// A shard, and the disk to read it from.
#[derive(Clone, Copy)]
pub struct ShardAt<'a> {
    pub stripe: Stripe<'a>,
    pub node: usize,
    pub member: &'a Member,
}

impl ShardAt<'_> {
    fn id(self) -> ShardId {
        ShardId { stripe: self.stripe.id, node: self.node }
    }
}

pub type Ranges = Vec<Range<usize>>;
