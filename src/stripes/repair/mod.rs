//! Rebuilds one stripe's lacking shards: plans, and plans again around the nodes that fail.
//!
//! A shard can also be given to another disk. It is copied if its own disk works, and rebuilt if not.

mod attempt;
mod copy;

use std::thread::ScopedJoinHandle;

use super::StripeStore;
use super::stripe::Stripe;
use super::traffic::Flow;
use crate::backend::{Assignment, DiskError, RepairId};
use crate::code::Method;
use crate::devices::{Member, Priority};
use crate::error::{PoolError, Result};
use crate::format::{ShardRecord, Slot, Traffic};
use crate::prelude::*;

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
pub struct RepairOutcome {
    /// Nodes whose shard is now durable, and the disks that have them.
    pub installed: Vec<(usize, ShardRecord)>,
    /// The part of those that was copied, and not rebuilt.
    pub copied_bytes: u64,
    pub completed: Option<(Method, Traffic)>,
    /// Bytes that passed between roles in attempts that had to be planned again.
    pub abandoned_bytes: u64,
    /// One for each message.
    pub flows: Vec<Flow>,
}

impl RepairOutcome {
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

/// Gives each online disk that lacks its shard of this stripe a verified one, and so each disk that
/// `moves` names in the place of another. The caller keeps the stripe pinned.
pub fn repair_stripe(
    store: &StripeStore,
    stripe: Stripe,
    moves: &[(Slot, Slot)],
    scheme: Scheme,
) -> (RepairOutcome, Result<()>) {
    let (devices, mirrors) = (store.devices(), store.writer().mirrors().begin_write());
    let (readable, writers) = (devices.readable(), devices.writable());
    let (record, nodes) = (stripe.record, || 0..stripe.record.shards.len());
    let good: Nodes =
        nodes().filter_map(|it| Some((it, readable.holder_of(record, it)?))).collect();
    let newcomer = |node: usize| {
        let own = record.shards[node].slot;
        let target = moves.iter().find(|(from, _)| *from == own).map(|(_, to)| *to);
        let target = target.filter(|to| !record.slots().contains(to));
        Some((node, writers.get(target.or((!good.contains_key(&node)).then_some(own))?)?))
    };
    let mut rebuild =
        StripeRepair::new(store, stripe, [good.clone(), nodes().filter_map(newcomer).collect()]);
    rebuild.copy_good_shards();
    let result = match scheme {
        Scheme::DecodeEach => rebuild.run_apart(),
        _ => rebuild.run(scheme),
    };
    for &(node, installed) in &rebuild.done.installed {
        mirrors.copy(installed, stripe.shard(node));
    }
    // Their shards are about to stop counting as owed, so they must count as used.
    let filled = rebuild.done.installed.iter().filter_map(|(_, shard)| writers.get(shard.slot));
    let ask =
        |member| (member, devices.submit_as(Priority::Background, member, |disk| disk.space()));
    for (member, space) in filled.map(ask).collect_vec() {
        devices.note_space(member, space.wait().ok());
    }
    (rebuild.done, result)
}

/// Some of a stripe's nodes, each with its disk.
type Nodes<'a> = BTreeMap<usize, &'a Member>;

struct StripeRepair<'a> {
    store: &'a StripeStore,
    stripe: Stripe<'a>,
    good: Nodes<'a>,
    lacking: Nodes<'a>,
    /// Nodes that have failed as helpers. Each gets one second chance, so that planning ends.
    failed_helpers: Vec<usize>,
    newcomer_error: Option<PoolError>,
    done: RepairOutcome,
    /// Of the attempt that is under way.
    traffic: Traffic,
}

impl<'a> StripeRepair<'a> {
    fn new(store: &'a StripeStore, stripe: Stripe<'a>, [good, lacking]: [Nodes<'a>; 2]) -> Self {
        let (failed_helpers, newcomer_error, done, traffic) = Default::default();
        Self { store, stripe, good, lacking, failed_helpers, newcomer_error, done, traffic }
    }

    fn run(&mut self, scheme: Scheme) -> Result<()> {
        let code = self.stripe.record.code;
        while !self.lacking.is_empty() {
            if self.good.len() < code.geometry().k() {
                self.salvage()?;
                break;
            }
            let assignment = self.assign(scheme);
            let plan = assignment.plan().map_err(|_| PoolError::Unreadable(self.stripe.id))?;
            match (self.attempt(&assignment, &plan), mem::take(&mut self.traffic)) {
                (true, it) => {
                    self.done.completed = Some((plan.method(), Traffic { stripes: 1, ..it }))
                }
                (false, it) => self.done.abandoned_bytes += it.moved_bytes(),
            }
        }
        self.newcomer_error.take().map_or(Ok(()), Err)
    }

    /// Rebuilds each shard as if it were the only one lacking, all at the same time.
    fn run_apart(&mut self) -> Result<()> {
        let run = |(&node, &member): (&usize, &&'a Member)| {
            let (good, lacking) = (self.good.clone(), BTreeMap::from([(node, member)]));
            let mut part = Self::new(self.store, self.stripe, [good, lacking]);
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
        lost.sort_by_key(|&node| self.stripe.record.shards[node].slot);
        let rotation = self.stripe.id.counter % lost.len() as u64;
        lost.rotate_left(rotation as usize);
        // A disk that lags helps only if it must.
        let mut available: Vec<usize> = self.good.keys().copied().collect();
        available.sort_by_cached_key(|node| self.good[node].is_lagging());
        let code = self.stripe.record.code;
        Assignment {
            repair_id: RepairId(rand::random()),
            geometry: code.geometry(),
            symbol_size: code.symbol_size(),
            // A helper reads about its whole shard, so from buckets the fewest helpers fetch the least. A narrow
            // stripe is plain Reed-Solomon, and must not pass for cooperative in the counters.
            decode: scheme != Scheme::Cooperative
                || self.good.values().any(|member| member.is_bucket())
                || code.geometry() != self.store.devices().geometry()
                    && code.geometry().d() == code.geometry().k(),
            node: lost[0],
            lost,
            available,
        }
    }

    /// With fewer than `k` whole shards, pieces the data together from the sound blocks of all,
    /// such as a lost disk's leftovers, and encodes it again.
    fn salvage(&mut self) -> Result<()> {
        let (store, stripe, code) = (self.store, self.stripe, self.stripe.record.code);
        let (geometry, len, mut pieces) = (code.geometry(), code.shard_len(), Vec::new());
        for node in 0..geometry.k() {
            pieces.extend(store.reader().stored().decoder().read_shard(stripe, node, 0..len)?);
        }
        let mut shards = pieces.concat();
        drop(pieces);
        shards.resize(geometry.n() * len, 0);
        let (data, parity) = shards.split_at_mut(geometry.k() * len);
        code.encode(data, parity)?;
        let shards = Bytes::from(shards);
        let start = |(&node, &member): (&usize, &&'a Member)| {
            let (shard, payload) = (stripe.shard(node), shards.slice(node * len..(node + 1) * len));
            (node, store.devices().submit(member, move |disk| shard.install(disk, &payload)))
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
            let (slot, holder) = (member.slot, member.identity.holder);
            self.done
                .installed
                .push((node, ShardRecord { slot, holder, ..self.stripe.record.shards[node] }));
        }
    }

    /// Where the node's shard is, or is being made.
    fn slot_of(&self, node: usize) -> Slot {
        self.member(node).map_or(self.stripe.record.shards[node].slot, |member| member.slot)
    }

    fn helper_failed(&mut self, node: usize, error: &DiskError) {
        if let Some(member) = self.good.remove(&node) {
            let (id, slot) = (self.stripe.id, member.slot);
            log::warn!("stripe {id}: the helper on disk {slot} failed: {error}");
            self.done.installed.retain(|(installed, _)| *installed != node);
            let blamed = self.store.devices().faults().report(self.stripe.id, member, error);
            let writable = self.store.devices().writable().get(member.slot).is_some();
            if blamed && writable && !self.failed_helpers.contains(&node) {
                // It may be on its way to another disk.
                self.lacking.entry(node).or_insert(member);
            }
            self.failed_helpers.push(node);
        }
    }

    fn newcomer_failed(&mut self, node: usize, error: DiskError) {
        let slot =
            self.lacking.remove(&node).map_or_else(|| self.slot_of(node), |member| member.slot);
        self.newcomer_error = Some(PoolError::Disk(slot, error));
    }
}
