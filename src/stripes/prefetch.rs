//! Blocks of shards that are read ahead of their use, and the bound on them.

use std::hash::Hash;

use crate::backend::Blocks;
use crate::devices::{Member, PendingIo};
use crate::prelude::*;

const PREFETCH_BYTES: usize = 96 << 20;
/// A call counts as at least this much, which bounds the calls that wait at the disks.
const LEAST_COST: usize = 64 << 10;

/// All that somebody holds, by their shards.
pub struct Prefetches<K> {
    held: Mutex<Held<K>>,
    cost: Arc<AtomicUsize>,
}

struct Held<K> {
    by_shard: HashMap<K, Vec<Weak<Prefetch>>>,
    /// Since those that nobody holds were last forgotten.
    started: usize,
}

/// Reads find it for as long as someone holds it.
pub struct Prefetch {
    /// In order, and apart.
    ranges: Vec<Range<usize>>,
    state: Mutex<PrefetchState>,
    total_cost: Arc<AtomicUsize>,
}

enum PrefetchState {
    Awaited(PendingIo<Blocks>),
    Arrived(Blocks),
    Failed,
}

fn cost_of(ranges: &[Range<usize>]) -> usize {
    ranges.iter().map(Range::len).sum::<usize>().max(LEAST_COST)
}

impl<K> Default for Prefetches<K> {
    fn default() -> Self {
        Self {
            held: Mutex::new(Held { by_shard: HashMap::new(), started: 0 }),
            cost: Arc::default(),
        }
    }
}

impl<K: Hash + Eq> Held<K> {
    fn find(&self, shard: &K, ranges: &[Range<usize>]) -> Option<Arc<Prefetch>> {
        self.by_shard.get(shard)?.iter().filter_map(Weak::upgrade).find(|it| it.covers(ranges))
    }
}

impl<K: Hash + Eq> Prefetches<K> {
    /// One that has all of `ranges`.
    pub fn find(&self, shard: K, ranges: &[Range<usize>]) -> Option<Arc<Prefetch>> {
        self.held.lock().find(&shard, ranges)
    }

    /// `ranges` are in order, and apart. `None` if too much has been read ahead already, or `start` declines.
    pub fn find_or_start(
        &self,
        shard: K,
        ranges: Vec<Range<usize>>,
        start: impl FnOnce(Vec<Range<usize>>) -> Option<PendingIo<Blocks>>,
    ) -> Option<Arc<Prefetch>> {
        let mut held = self.held.lock();
        if let found @ Some(_) = held.find(&shard, &ranges) {
            return found;
        }
        if self.cost.load(Ordering::Relaxed) + cost_of(&ranges) > PREFETCH_BYTES {
            return None;
        }
        let state = Mutex::new(PrefetchState::Awaited(start(ranges.clone())?));
        self.cost.fetch_add(cost_of(&ranges), Ordering::Relaxed);
        let prefetch = Arc::new(Prefetch { ranges, state, total_cost: self.cost.clone() });
        held.by_shard.entry(shard).or_default().push(Arc::downgrade(&prefetch));
        held.started += 1;
        if held.started > PREFETCH_BYTES / LEAST_COST {
            held.started = 0;
            held.by_shard.retain(|_, of_shard| {
                of_shard.retain(|prefetch| prefetch.strong_count() > 0);
                !of_shard.is_empty()
            });
        }
        Some(prefetch)
    }
}

impl Prefetch {
    fn covers(&self, ranges: &[Range<usize>]) -> bool {
        ranges.iter().all(|wanted| {
            let at = self.ranges.partition_point(|range| range.end < wanted.end);
            self.ranges.get(at).is_some_and(|range| range.start <= wanted.start)
        })
    }

    /// `None` if its disk is slow.
    pub(super) fn wait(&self, member: &Member) -> Option<Result<Blocks, ()>> {
        let mut state = self.state.lock();
        if let PrefetchState::Awaited(job) = &*state {
            *state = job
                .wait_while(|| member.read_timeout())?
                .map_or(PrefetchState::Failed, PrefetchState::Arrived);
        }
        Some(if let PrefetchState::Arrived(blocks) = &*state {
            Ok(blocks.clone())
        } else {
            Err(())
        })
    }
}

impl Drop for Prefetch {
    fn drop(&mut self) {
        self.total_cost.fetch_sub(cost_of(&self.ranges), Ordering::Relaxed);
    }
}
