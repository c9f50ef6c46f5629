//! Takes one plan through its phases, and counts its messages.
//!
//! Between servers a message goes directly, and only a reference to it passes through here.

use super::StripeRepair;
use crate::backend::{self, Assignment, Backend, DiskError, MessageBody, RepairId, RepairMessage};
use crate::code::RepairPlan;
use crate::devices::{Member, Priority};
use crate::format::Slot;
use crate::prelude::*;
use crate::stripes::traffic::Flow;

/// What a spinning disk reads in the time of one seek: about 150 MB/s for 7 ms.
const SEEK_BYTES: usize = 1 << 20;

impl<'a> StripeRepair<'a> {
    /// Returns whether the plan went through. If not, the nodes that failed are set aside.
    pub(super) fn attempt(&mut self, assignment: &Assignment, plan: &RepairPlan) -> bool {
        let nodes = plan.helpers().iter().chain(plan.newcomers());
        let servers: Vec<_> =
            nodes.filter_map(|&node| self.member(node)).filter(|m| m.is_server()).collect();
        let is_done = self.run_roles(assignment, plan);
        let repair_id = assignment.repair_id;
        for server in servers {
            server.device.submit_as(Priority::Background, move |disk| {
                disk.forget(repair_id);
                Ok(())
            });
        }
        is_done
    }

    fn run_roles(&mut self, assignment: &Assignment, plan: &RepairPlan) -> bool {
        let (devices, stripe) = (self.store.devices(), self.stripe);
        let (repair_id, part_of) =
            (assignment.repair_id, |node| Assignment { node, ..assignment.clone() });

        let start = |&node: &usize| {
            let (part, shard) = (part_of(node), stripe.shard(node));
            let member = self.good[&node];
            let max_gap = if member.is_rotational { SEEK_BYTES } else { 0 };
            let help = move |disk: &dyn Backend| disk.help(&part, shard, max_gap);
            (node, devices.submit_as(Priority::Background, member, help))
        };
        let mut outbox = Vec::new();
        for (node, call) in plan.helpers().iter().map(start).collect::<Vec<_>>() {
            match call.wait() {
                Ok(help) => {
                    self.traffic.disk_read_bytes += u64::from(help.bytes_read);
                    outbox.extend(help.messages);
                }
                Err(error) => self.helper_failed(node, &error),
            }
        }
        if !plan.helpers().iter().all(|node| self.good.contains_key(node)) {
            return false;
        }

        self.traffic.download_bytes += total_len(&outbox);
        let inboxes = self.route(plan, mem::take(&mut outbox));
        let received = self.phase(repair_id, inboxes, |node, downloads| {
            let part = part_of(node);
            move |disk: &dyn Backend| disk.receive(&part, downloads)
        });
        let mut partials = BTreeMap::new();
        for (node, (partial, exchanges)) in received {
            outbox.extend(exchanges);
            partials.insert(node, partial);
        }
        if partials.len() < plan.newcomers().len() {
            return false;
        }

        self.traffic.exchange_bytes += total_len(&outbox);
        let inboxes = self.route(plan, outbox);
        let installed = self.phase(repair_id, inboxes, |node, exchanges| {
            let (part, partial) = (part_of(node), partials.remove(&node).unwrap_or_default());
            let shard = stripe.shard(node);
            move |disk: &dyn Backend| disk.install(&part, shard, (partial, exchanges))
        });
        for (node, ()) in installed {
            self.traffic.rebuilt_bytes += stripe.record.code.shard_len() as u64;
            self.installed(node);
        }
        plan.newcomers().iter().all(|node| self.good.contains_key(node))
    }

    fn route(&mut self, plan: &RepairPlan, mut outbox: Vec<RepairMessage>) -> Vec<Delivery> {
        let mut inboxes = Vec::new();
        for &node in plan.newcomers() {
            let messages: Vec<_> = outbox.extract_if(.., |message| message.to == node).collect();
            for message in &messages {
                let ((from, to), bytes) = (self.pair(message), message.len.into());
                self.done.flows.push(Flow { from, to, bytes });
            }
            inboxes.push(Delivery { node, messages, undelivered: Vec::new() });
        }
        inboxes
    }

    /// Makes a call on each newcomer, and once more on a server that could not fetch all it needs.
    fn phase<T: Send + 'static, F: FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static>(
        &mut self,
        repair_id: RepairId,
        mut inboxes: Vec<Delivery>,
        mut call: impl FnMut(usize, Vec<RepairMessage>) -> F,
    ) -> Vec<(usize, T)> {
        let (store, mut results) = (self.store, Vec::new());
        for may_retry in [true, false] {
            let mut calls = Vec::new();
            for mut inbox in mem::take(&mut inboxes) {
                let Some(member) = self.lacking.get(&inbox.node).copied() else { continue };
                if self.relay(repair_id, member, &mut inbox) {
                    let Delivery { node, messages, .. } = inbox;
                    let kept = if member.is_server() { messages.clone() } else { Vec::new() };
                    let call = store.devices().submit_as(
                        Priority::Background,
                        member,
                        call(node, messages),
                    );
                    calls.push((node, kept, call));
                }
            }
            for (node, messages, call) in calls {
                match call.wait() {
                    Ok(result) => {
                        let direct =
                            messages.iter().filter(|it| matches!(it.content, MessageBody::At(_)));
                        direct.for_each(|message| store.relays().note_direct(self.pair(message)));
                        results.push((node, result));
                    }
                    Err(DiskError::Undelivered(undelivered)) if may_retry => {
                        inboxes.push(Delivery { node, messages, undelivered });
                    }
                    Err(error) => self.newcomer_failed(node, error),
                }
            }
        }
        results
    }

    /// Fetches the messages that `receiver` cannot, and returns whether all were to be had.
    fn relay(&mut self, repair_id: RepairId, receiver: &Member, inbox: &mut Delivery) -> bool {
        let (store, mut calls, mut is_whole) = (self.store, Vec::new(), true);
        for message in
            inbox.messages.iter_mut().filter(|it| matches!(it.content, MessageBody::At(_)))
        {
            let has_failed = inbox.undelivered.contains(&message.from);
            if message.len == 0 {
                message.content = MessageBody::Here(Bytes::new());
            } else if has_failed
                || !receiver.is_server()
                || store.relays().is_needed(self.pair(message))
            {
                let Some(sender) = self.member(message.from) else { return false };
                let reference = message.clone();
                let call = store.devices().submit_as(Priority::Background, sender, move |disk| {
                    disk.collect(repair_id, &reference)
                });
                calls.push((message, has_failed, call));
            }
        }
        for (message, has_failed, call) in calls {
            match call.wait() {
                Ok(bytes) => {
                    if receiver.is_server() {
                        let (pair, len) = (self.pair(message), bytes.len() as u64);
                        store.relays().note_carried(pair, len, has_failed);
                    }
                    message.content = MessageBody::Here(bytes);
                    continue;
                }
                Err(error) if self.good.contains_key(&message.from) => {
                    self.helper_failed(message.from, &error)
                }
                Err(error) => self.newcomer_failed(message.from, error),
            }
            is_whole = false;
        }
        is_whole
    }

    pub(super) fn member(&self, node: usize) -> Option<&'a Member> {
        self.good.get(&node).or(self.lacking.get(&node)).copied()
    }

    fn pair(&self, message: &RepairMessage) -> (Slot, Slot) {
        (self.slot_of(message.from), self.slot_of(message.to))
    }
}

/// Traffic is counted by the lengths that its senders give and its receivers check.
fn total_len(messages: &[RepairMessage]) -> u64 {
    messages.iter().map(|message| u64::from(message.len)).sum()
}

struct Delivery {
    node: usize,
    messages: Vec<RepairMessage>,
    /// The senders that the newcomer has failed to fetch from.
    undelivered: Vec<usize>,
}
