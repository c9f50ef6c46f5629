//! Rebuilds one stripe's lacking shards: plans, and plans again around the nodes that fail.

mod attempt;

use std::collections::BTreeMap;
use std::io;
use std::thread::{self, ScopedJoinHandle};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::record::ShardRecord;
use super::{Flow, Member, Result, Roster, Store, StoreError, StripeRecord, Traffic};
use crate::code::Method;
use crate::disk::{Assignment, DiskError, Generation, StripeId, Ticket};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// For each stripe, the method that moves the least data
    #[default]
    Cooperative,
    /// Always decode from k whole shards, as Reed-Solomon does; new disks take turns and forward
    Decode,
    /// The same, with each new disk decoding by itself; for comparison
    DecodeEach,
}

/// What a rebuild did, which may be something even if it failed.
#[derive(Debug, Default)]
pub struct Rebuilt {
    /// Nodes whose shard is now durable, and the disks that have them.
    pub installed: Vec<(usize, Generation)>,
    pub completed: Option<(Method, Traffic)>,
    /// Bytes that passed between roles in attempts that had to be planned again.
    pub abandoned_bytes: u64,
    /// One for each message.
    pub flows: Vec<Flow>,
}

impl Rebuilt {
    /// Adds other work on the same stripe.
    fn absorb(&mut self, other: Self) {
        self.installed.extend(other.installed);
        self.abandoned_bytes += other.abandoned_bytes;
        self.flows.extend(other.flows);
        match (&mut self.completed, other.completed) {
            (Some((_, sum)), Some((_, more))) => *sum += Traffic { stripes: 0, ..more },
            (ours, theirs) => *ours = ours.or(theirs),
        }
    }
}

impl Store {
    /// Gives each online disk that lacks its shard of this stripe a verified one. The caller keeps
    /// the stripe pinned.
    pub fn rebuild(
        &self,
        id: StripeId,
        record: &StripeRecord,
        scheme: Scheme,
    ) -> (Rebuilt, Result<()>) {
        let successions = self.successions.read();
        let (readers, writers) = (self.members.readers(), self.members.roster());
        let mut rebuild = Rebuild::new(self, id, record, &readers, &writers);
        let result = match scheme {
            Scheme::DecodeEach => rebuild.run_apart(),
            _ => rebuild.run(scheme),
        };
        for &(node, holder) in &rebuild.done.installed {
            let installed = ShardRecord { holder, ..record.shards[node] };
            self.mirror(&successions, installed, record.shard(id, node));
        }
        // Their shards are about to stop counting as owed, so they must count as used.
        let filled = rebuild
            .done
            .installed
            .iter()
            .filter_map(|&(node, _)| writers.get(record.shards[node].slot));
        for (member, space) in self.members.on_each(filled, |disk| disk.space()) {
            self.members.note_space(member, space.ok());
        }
        (rebuild.done, result)
    }
}

struct Rebuild<'a> {
    store: &'a Store,
    id: StripeId,
    record: &'a StripeRecord,
    good: BTreeMap<usize, &'a Member>,
    lacking: BTreeMap<usize, &'a Member>,
    /// Nodes that have failed as helpers. Each gets one second chance, so that planning ends.
    failed_helpers: Vec<usize>,
    newcomer_error: Option<StoreError>,
    done: Rebuilt,
}

impl<'a> Rebuild<'a> {
    fn new(
        store: &'a Store,
        id: StripeId,
        record: &'a StripeRecord,
        readers: &'a Roster,
        writers: &'a Roster,
    ) -> Self {
        let nodes = || 0..record.shards.len();
        let good: BTreeMap<_, _> =
            nodes().filter_map(|node| Some((node, record.holder(node, readers)?))).collect();
        let lacking = nodes().filter(|node| !good.contains_key(node));
        let lacking = lacking
            .filter_map(|node| Some((node, writers.get(record.shards[node].slot)?)))
            .collect();
        Self::between(store, id, record, good, lacking)
    }

    fn between(
        store: &'a Store,
        id: StripeId,
        record: &'a StripeRecord,
        good: BTreeMap<usize, &'a Member>,
        lacking: BTreeMap<usize, &'a Member>,
    ) -> Self {
        let (failed_helpers, newcomer_error, done) = Default::default();
        Self { store, id, record, good, lacking, failed_helpers, newcomer_error, done }
    }

    fn run(&mut self, scheme: Scheme) -> Result<()> {
        let code = self.record.code;
        while !self.lacking.is_empty() {
            if self.good.len() < code.geometry().k() {
                self.salvage()?;
                break;
            }
            let assignment = self.assign(scheme);
            let plan = assignment.plan().map_err(|_| StoreError::Unreadable(self.id))?;
            let mut traffic = Traffic::default();
            if self.attempt(&assignment, &plan, &mut traffic) {
                traffic.stripes = 1;
                self.done.completed = Some((plan.method(), traffic));
            } else {
                self.done.abandoned_bytes += traffic.moved_bytes();
            }
        }
        self.newcomer_error.take().map_or(Ok(()), Err)
    }

    /// Rebuilds each shard as if it were the only one lacking, all at the same time.
    fn run_apart(&mut self) -> Result<()> {
        let run = |(&node, &member): (&usize, &&'a Member)| {
            let (good, lacking) = (self.good.clone(), BTreeMap::from([(node, member)]));
            let mut part = Self::between(self.store, self.id, self.record, good, lacking);
            let result = part.run(Scheme::Decode);
            (part.done, result)
        };
        let parts = thread::scope(|scope| {
            let start =
                |node| (node, thread::Builder::new().spawn_scoped(scope, move || run(node)));
            let threads: Vec<_> = self.lacking.iter().map(start).collect();
            let end = |(node, thread): (_, io::Result<ScopedJoinHandle<_>>)| {
                thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| run(node))
            };
            threads.into_iter().map(end).collect::<Vec<_>>()
        });
        let merge = |(done, result)| {
            self.done.absorb(done);
            result
        };
        parts.into_iter().map(merge).fold(Ok(()), Result::and)
    }

    fn assign(&self, scheme: Scheme) -> Assignment {
        // The first decodes the most, so the disks take turns at being first.
        let mut lost: Vec<usize> = self.lacking.keys().copied().collect();
        lost.sort_by_key(|&node| self.record.shards[node].slot);
        let turn = self.id.counter % lost.len() as u64;
        lost.rotate_left(turn as usize);
        // A disk that lags helps only if it must.
        let mut available: Vec<usize> = self.good.keys().copied().collect();
        available.sort_by_cached_key(|node| self.good[node].lags());
        let code = self.record.code;
        Assignment {
            ticket: Ticket(rand::random()),
            geometry: code.geometry(),
            symbol_size: code.symbol_size(),
            // A narrow stripe is plain Reed-Solomon, and must not pass for cooperative in the counters.
            decode: scheme != Scheme::Cooperative || code.geometry() != self.store.geometry,
            node: lost[0],
            lost,
            available,
        }
    }

    /// With fewer than `k` whole shards, pieces the data together from the sound blocks of all,
    /// such as a lost disk's leftovers, and encodes it again.
    fn salvage(&mut self) -> Result<()> {
        let (store, id, record, code) = (self.store, self.id, self.record, self.record.code);
        let (geometry, len, mut pieces) = (code.geometry(), code.shard_len(), Vec::new());
        for node in 0..geometry.k() {
            store.read_shard(id, record, node, 0..len, &mut pieces)?;
        }
        let mut shards = pieces.concat();
        drop(pieces);
        shards.resize(geometry.n() * len, 0);
        let (data, parity) = shards.split_at_mut(geometry.k() * len);
        code.encode(data, parity)?;
        let shards = Bytes::from(shards);
        let start = |(&node, &member): (&usize, &&'a Member)| {
            let (shard, payload) =
                (record.shard(id, node), shards.slice(node * len..(node + 1) * len));
            (node, store.members.start(member, move |disk| shard.install(disk, &payload)))
        };
        let calls: Vec<_> = self.lacking.iter().map(start).collect();
        for (node, call) in calls {
            match call.wait() {
                Ok(()) => self.installed(node),
                Err(error) => self.newcomer_failed(node, error),
            }
        }
        Ok(())
    }

    fn installed(&mut self, node: usize) {
        if let Some(member) = self.lacking.remove(&node) {
            self.good.insert(node, member);
            self.done.installed.push((node, member.identity.holder));
        }
    }

    fn helper_failed(&mut self, node: usize, error: &DiskError) {
        if let Some(member) = self.good.remove(&node) {
            log::warn!("stripe {}: the helper on disk {} failed: {error}", self.id, member.slot);
            self.done.installed.retain(|(installed, _)| *installed != node);
            let blamed = self.store.suspects.report(self.id, member, error);
            let writable = self.store.members.roster().get(member.slot).is_some();
            if blamed && writable && !self.failed_helpers.contains(&node) {
                self.lacking.insert(node, member);
            }
            self.failed_helpers.push(node);
        }
    }

    fn newcomer_failed(&mut self, node: usize, error: DiskError) {
        self.lacking.remove(&node);
        self.newcomer_error = Some(StoreError::Disk(self.record.shards[node].slot, error));
    }
}
