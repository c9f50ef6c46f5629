//! Gets verified blocks of one shard: from its disk, or from a read that was begun ahead of time.

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::stripe::Stripe;
use crate::backend::{self, Blocks, ChecksumTable, DiskError};
use crate::devices::{DeviceSet, Member, MemberIo, PendingIo};
use crate::format::StripeId;
use crate::prelude::*;

/// A shard whose table is here takes one seek to read from.
const TABLE_CACHE_BYTES: u64 = 32 << 20;
const PREFETCH_BYTES: usize = 96 << 20;
/// A shorter shard counts as this much, which bounds the calls that wait at the disks.
const LEAST_PREFETCH_COST: usize = 1 << 20;

pub struct Fetcher {
    devices: Arc<DeviceSet>,
    tables: Arc<Cache<ShardId, ChecksumTable, ByLength>>,
    /// With the bytes that each counts as.
    prefetch: Mutex<HashMap<ShardId, (Weak<Prefetch>, usize)>>,
}

#[derive(Clone)]
pub struct ByLength;

impl<K, V: AsRef<[u8]>> Weighter<K, V> for ByLength {
    fn weight(&self, _: &K, value: &V) -> u64 {
        const ENTRY_OVERHEAD: u64 = 128;
        value.as_ref().len() as u64 + ENTRY_OVERHEAD
    }
}

/// A whole shard, read ahead of its use. Reads find it for as long as someone holds it.
pub struct Prefetch(Mutex<PrefetchState>);

enum PrefetchState {
    Awaited(PendingIo<Blocks>),
    Arrived(Blocks),
    Failed,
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
        Self { devices, tables, prefetch: Mutex::default() }
    }

    pub fn start_fetch<'a>(&'a self, source: ShardAt<'a>, ranges: Ranges) -> Fetch<'a> {
        let id = source.id();
        let prefetch = self.prefetch.lock().get(&id).and_then(|(prefetch, _)| prefetch.upgrade());
        let mode = match prefetch {
            Some(prefetch) => FetchMode::Prefetch(prefetch, ranges),
            None => FetchMode::Call(self.ask(source, ranges)),
        };
        Fetch { fetcher: self, source, mode }
    }

    /// `None` if too much has been read ahead already.
    pub fn start_prefetch(&self, source: ShardAt) -> Option<Arc<Prefetch>> {
        let (id, mut all) = (source.id(), self.prefetch.lock());
        all.retain(|_, (prefetch, _)| prefetch.strong_count() > 0);
        if let Some(prefetch) = all.get(&id).and_then(|(prefetch, _)| prefetch.upgrade()) {
            return Some(prefetch);
        }
        let whole = 0..source.stripe.record.code.shard_len();
        let cost = whole.len().max(LEAST_PREFETCH_COST);
        // Behind a slow link, more would only make the calls time out.
        let is_congested = source.member.is_remote() && self.devices.is_congested();
        (!is_congested
            && all.values().map(|(_, cost)| cost).sum::<usize>() + cost <= PREFETCH_BYTES)
            .then(|| {
                let job = self.ask(source, vec![whole]).detach();
                let prefetch = Arc::new(Prefetch(Mutex::new(PrefetchState::Awaited(job))));
                all.insert(id, (Arc::downgrade(&prefetch), cost));
                prefetch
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

impl Prefetch {
    /// `None` if its disk is slow.
    fn wait(&self, member: &Member) -> Option<Result<Blocks, ()>> {
        let mut arrival = self.0.lock();
        if let PrefetchState::Awaited(job) = &*arrival {
            *arrival = job
                .wait_while(|| member.read_timeout())?
                .map_or(PrefetchState::Failed, PrefetchState::Arrived);
        }
        Some(if let PrefetchState::Arrived(blocks) = &*arrival {
            Ok(blocks.clone())
        } else {
            Err(())
        })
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
