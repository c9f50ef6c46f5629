//! Rebuilds one stripe's lacking shards: plans, carries the roles' messages, and counts them.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::record::ShardRecord;
use super::{Flow, Member, Result, Roster, Store, StoreError, StripeRecord, Traffic};
use crate::code::{Message, Method, RepairPlan};
use crate::disk::{DiskError, Generation, StripeId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// For each stripe, the method that moves the least data
    #[default]
    Cooperative,
    /// Always decode from k whole shards, as Reed-Solomon does
    Decode,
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
        let result = rebuild.run(scheme);
        for &(node, holder) in &rebuild.done.installed {
            let installed = ShardRecord { holder, ..record.shards[node] };
            self.mirror(&successions, installed, record.shard(id, node));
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
            let lost: Vec<usize> = self.lacking.keys().copied().collect();
            let available: Vec<usize> = self.good.keys().copied().collect();
            let plan = match scheme {
                Scheme::Cooperative => code.plan_repair(&lost, &available)?,
                Scheme::Decode => code.plan_decode(&lost, &available)?,
            };
            let mut traffic = Traffic { stripes: 1, ..Traffic::default() };
            if self.attempt(&plan, &mut traffic)? {
                self.done.completed = Some((plan.method(), traffic));
            } else {
                self.done.abandoned_bytes += traffic.moved_bytes();
            }
        }
        self.newcomer_error.take().map_or(Ok(()), Err)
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

    /// Returns whether the plan went through. If not, the nodes that failed are set aside.
    fn attempt(&mut self, plan: &RepairPlan, traffic: &mut Traffic) -> Result<bool> {
        let (members, id, record) = (&self.store.members, self.id, self.record);

        let mut calls = Vec::new();
        for &node in plan.helpers() {
            let (shard, helper) = (record.shard(id, node), plan.helper(node)?);
            calls.push((node, members.start(self.good[&node], move |d| d.help(shard, &helper))));
        }
        let mut mail = Vec::new();
        for (node, call) in calls {
            match call.wait() {
                Ok(help) => {
                    traffic.disk_read_bytes += help.bytes_read as u64;
                    mail.extend(help.messages);
                }
                Err(error) => self.helper_failed(node, &error),
            }
        }
        if !plan.helpers().iter().all(|node| self.good.contains_key(node)) {
            return Ok(false);
        }

        let mut calls = Vec::new();
        for &node in plan.newcomers() {
            let downloads = self.deliver(&mut mail, node, &mut traffic.download_bytes);
            let (member, newcomer) = (self.lacking[&node], plan.newcomer(node)?);
            calls.push((node, members.start(member, move |d| d.receive(newcomer, &downloads))));
        }
        let mut partials = Vec::new();
        for (node, call) in calls {
            match call.wait() {
                Ok((partial, exchanges)) => {
                    mail.extend(exchanges);
                    partials.push((node, partial));
                }
                Err(error) => self.newcomer_failed(node, error),
            }
        }
        if partials.len() < plan.newcomers().len() {
            return Ok(false);
        }

        let mut calls = Vec::new();
        for (node, partial) in partials {
            let exchanges = self.deliver(&mut mail, node, &mut traffic.exchange_bytes);
            let (member, shard) = (self.lacking[&node], record.shard(id, node));
            calls.push((
                node,
                members.start(member, move |d| d.install(shard, partial, &exchanges)),
            ));
        }
        for (node, call) in calls {
            match call.wait() {
                Ok(()) => {
                    traffic.rebuilt_bytes += record.code.shard_len() as u64;
                    self.installed(node);
                }
                Err(error) => self.newcomer_failed(node, error),
            }
        }
        Ok(plan.newcomers().iter().all(|node| self.good.contains_key(node)))
    }

    /// All traffic is counted here, as it is handed over.
    fn deliver(&mut self, mail: &mut Vec<Message>, node: usize, count: &mut u64) -> Vec<Message> {
        let messages: Vec<_> = mail.extract_if(.., |message| message.to == node).collect();
        for Message { from, to, payload } in &messages {
            let [from, to] = [from, to].map(|&node| self.record.shards[node].slot);
            let bytes = payload.len() as u64;
            self.done.flows.push(Flow { from, to, bytes });
            *count += bytes;
        }
        messages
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
