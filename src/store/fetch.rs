//! Gets verified blocks of one shard: from its disk, or from a read that was begun ahead of time.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::drive::Job;
use super::members::Call;
use super::record::ShardId;
use super::{Member, Store, StripeRecord};
use crate::disk::{self, Blocks, CrcTable, DiskError, Shard};

const TABLE_CACHE_BYTES: u64 = 16 << 20;
const EARLY_BYTES: usize = 96 << 20;
/// A shorter shard counts as this much, which bounds the calls that wait at the disks.
const LEAST_EARLY_COST: usize = 1 << 20;

pub struct Fetcher {
    tables: Arc<Cache<ShardId, CrcTable, ByLength>>,
    /// With the bytes that each counts as.
    early: Mutex<HashMap<ShardId, (Weak<Early>, usize)>>,
}

#[derive(Clone)]
pub struct ByLength;

impl<K, V: AsRef<[u8]>> Weighter<K, V> for ByLength {
    fn weight(&self, _: &K, value: &V) -> u64 {
        const ENTRY_OVERHEAD: u64 = 128;
        value.as_ref().len() as u64 + ENTRY_OVERHEAD
    }
}

impl Default for Fetcher {
    fn default() -> Self {
        let tables = Arc::new(Cache::with_weighter(4096, TABLE_CACHE_BYTES, ByLength));
        Self { tables, early: Mutex::default() }
    }
}

/// A whole shard, read ahead of its use. Reads find it for as long as someone holds it.
pub struct Early(Mutex<Arrival>);

enum Arrival {
    Awaited(Job<Blocks>),
    Arrived(Blocks),
    Failed,
}

pub struct Fetch<'a> {
    store: &'a Store,
    member: &'a Member,
    id: ShardId,
    shard: Shard,
    way: Way<'a>,
}

enum Way<'a> {
    Call(Call<'a, Blocks>),
    Early(Arc<Early>, Vec<Range<usize>>),
}

impl Store {
    pub(super) fn start_fetch<'a>(
        &'a self,
        member: &'a Member,
        id: ShardId,
        record: &StripeRecord,
        ranges: Vec<Range<usize>>,
    ) -> Fetch<'a> {
        let shard = record.shard(id.stripe, id.node);
        let early = self.fetcher.early.lock().get(&id).and_then(|(early, _)| early.upgrade());
        let way = match early {
            Some(early) => Way::Early(early, ranges),
            None => Way::Call(self.ask(member, id, shard, ranges)),
        };
        Fetch { store: self, member, id, shard, way }
    }

    /// `None` if too much has been read ahead already.
    pub(super) fn start_early(
        &self,
        member: &Member,
        id: ShardId,
        record: &StripeRecord,
    ) -> Option<Arc<Early>> {
        let mut all = self.fetcher.early.lock();
        all.retain(|_, (early, _)| early.strong_count() > 0);
        if let Some(early) = all.get(&id).and_then(|(early, _)| early.upgrade()) {
            return Some(early);
        }
        let shard = record.shard(id.stripe, id.node);
        let cost = shard.len.max(LEAST_EARLY_COST);
        (all.values().map(|(_, cost)| cost).sum::<usize>() + cost <= EARLY_BYTES).then(|| {
            let whole = 0..shard.len;
            let job = self.ask(member, id, shard, vec![whole]).detach();
            let early = Arc::new(Early(Mutex::new(Arrival::Awaited(job))));
            all.insert(id, (Arc::downgrade(&early), cost));
            early
        })
    }

    fn ask<'a>(
        &'a self,
        member: &'a Member,
        id: ShardId,
        shard: Shard,
        ranges: Vec<Range<usize>>,
    ) -> Call<'a, Blocks> {
        let tables = self.fetcher.tables.clone();
        self.members.start(member, move |disk| {
            let table = match tables.get(&id) {
                Some(table) => table,
                None => shard.read_table(disk).inspect(|t| tables.insert(id, t.clone()))?,
            };
            shard.read(disk, &table, &ranges)
        })
    }
}

impl Fetch<'_> {
    /// Unless it is `patient`, it gives up on a slow disk, which is not faulted for that.
    pub fn wait(self, patient: bool) -> disk::Result<Blocks> {
        let call = match self.way {
            Way::Call(call) => call,
            Way::Early(early, ranges) => match early.wait(self.member) {
                Some(Ok(blocks)) => return Ok(blocks),
                None if !patient => return Err(DiskError::Timeout),
                // What was wrong with the shard may lie outside these ranges.
                Some(Err(())) | None => self.store.ask(self.member, self.id, self.shard, ranges),
            },
        };
        if patient { call.wait() } else { call.wait_briefly() }
    }
}

impl Early {
    /// `None` if its disk is slow.
    fn wait(&self, member: &Member) -> Option<Result<Blocks, ()>> {
        let mut arrival = self.0.lock();
        if let Arrival::Awaited(job) = &*arrival {
            *arrival =
                job.wait_while(|| member.patience())?.map_or(Arrival::Failed, Arrival::Arrived);
        }
        Some(if let Arrival::Arrived(blocks) = &*arrival { Ok(blocks.clone()) } else { Err(()) })
    }
}
