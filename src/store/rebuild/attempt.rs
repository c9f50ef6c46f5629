//! Takes one plan through its phases, and counts its messages.
//!
//! Between servers a message goes directly, and only a note of it passes through here.

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;

use super::Rebuild;
use crate::code::RepairPlan;
use crate::disk::{self, Assignment, Content, Disk, DiskError, Parcel, Slot, Ticket};
use crate::store::{Flow, Member, Traffic};

impl<'a> Rebuild<'a> {
    /// Returns whether the plan went through. If not, the nodes that failed are set aside.
    pub(super) fn attempt(
        &mut self,
        assignment: &Assignment,
        plan: &RepairPlan,
        traffic: &mut Traffic,
    ) -> bool {
        let nodes = plan.helpers().iter().chain(plan.newcomers());
        let servers: Vec<_> =
            nodes.filter_map(|&node| self.member(node)).filter(|m| m.is_remote()).collect();
        let is_done = self.run_roles(assignment, plan, traffic);
        let ticket = assignment.ticket;
        for server in servers {
            server.drive.start(move |disk| {
                disk.forget(ticket);
                Ok(())
            });
        }
        is_done
    }

    fn run_roles(
        &mut self,
        assignment: &Assignment,
        plan: &RepairPlan,
        traffic: &mut Traffic,
    ) -> bool {
        let (members, id, record) = (&self.store.members, self.id, self.record);
        let (ticket, part_of) =
            (assignment.ticket, |node| Assignment { node, ..assignment.clone() });

        let start = |&node: &usize| {
            let (part, shard) = (part_of(node), record.shard(id, node));
            (node, members.start(self.good[&node], move |disk| disk.help(&part, shard)))
        };
        let mut mail = Vec::new();
        for (node, call) in plan.helpers().iter().map(start).collect::<Vec<_>>() {
            match call.wait() {
                Ok(help) => {
                    traffic.disk_read_bytes += u64::from(help.bytes_read);
                    mail.extend(help.parcels);
                }
                Err(error) => self.helper_failed(node, &error),
            }
        }
        if !plan.helpers().iter().all(|node| self.good.contains_key(node)) {
            return false;
        }

        let inboxes = self.sort(plan, mem::take(&mut mail), &mut traffic.download_bytes);
        let received = self.phase(ticket, inboxes, |node, downloads| {
            let part = part_of(node);
            move |disk: &dyn Disk| disk.receive(&part, downloads)
        });
        let mut partials = BTreeMap::new();
        for (node, (partial, exchanges)) in received {
            mail.extend(exchanges);
            partials.insert(node, partial);
        }
        if partials.len() < plan.newcomers().len() {
            return false;
        }

        let inboxes = self.sort(plan, mail, &mut traffic.exchange_bytes);
        let installed = self.phase(ticket, inboxes, |node, exchanges| {
            let (part, partial) = (part_of(node), partials.remove(&node).unwrap_or_default());
            let shard = record.shard(id, node);
            move |disk: &dyn Disk| disk.install(&part, shard, partial, exchanges)
        });
        for (node, ()) in installed {
            traffic.rebuilt_bytes += record.code.shard_len() as u64;
            self.installed(node);
        }
        plan.newcomers().iter().all(|node| self.good.contains_key(node))
    }

    /// All traffic is counted here, by the lengths that its senders give and its receivers check.
    fn sort(&mut self, plan: &RepairPlan, mut mail: Vec<Parcel>, count: &mut u64) -> Vec<Inbox> {
        let mut inboxes = Vec::new();
        for &node in plan.newcomers() {
            let parcels: Vec<_> = mail.extract_if(.., |parcel| parcel.to == node).collect();
            for parcel in &parcels {
                let ((from, to), bytes) = (self.pair(parcel), parcel.len.into());
                self.done.flows.push(Flow { from, to, bytes });
                *count += bytes;
            }
            inboxes.push(Inbox { node, parcels, undelivered: Vec::new() });
        }
        inboxes
    }

    /// Makes a call on each newcomer, and once more on a server that could not fetch all it needs.
    fn phase<T: Send + 'static, F: FnOnce(&dyn Disk) -> disk::Result<T> + Send + 'static>(
        &mut self,
        ticket: Ticket,
        mut inboxes: Vec<Inbox>,
        mut call: impl FnMut(usize, Vec<Parcel>) -> F,
    ) -> Vec<(usize, T)> {
        let (store, mut results) = (self.store, Vec::new());
        for may_retry in [true, false] {
            let mut calls = Vec::new();
            for mut inbox in mem::take(&mut inboxes) {
                let Some(member) = self.lacking.get(&inbox.node).copied() else { continue };
                if self.carry(ticket, member, &mut inbox) {
                    let Inbox { node, parcels, .. } = inbox;
                    let kept = if member.is_remote() { parcels.clone() } else { Vec::new() };
                    calls.push((node, kept, store.members.start(member, call(node, parcels))));
                }
            }
            for (node, parcels, call) in calls {
                match call.wait() {
                    Ok(result) => {
                        let direct = parcels.iter().filter(|p| matches!(p.content, Content::At(_)));
                        direct.for_each(|parcel| store.relays.note_direct(self.pair(parcel)));
                        results.push((node, result));
                    }
                    Err(DiskError::Undelivered(undelivered)) if may_retry => {
                        inboxes.push(Inbox { node, parcels, undelivered });
                    }
                    Err(error) => self.newcomer_failed(node, error),
                }
            }
        }
        results
    }

    /// Fetches the messages that `receiver` cannot, and returns whether all were to be had.
    fn carry(&mut self, ticket: Ticket, receiver: &Member, inbox: &mut Inbox) -> bool {
        let (store, mut calls, mut is_whole) = (self.store, Vec::new(), true);
        for parcel in inbox.parcels.iter_mut().filter(|p| matches!(p.content, Content::At(_))) {
            let has_failed = inbox.undelivered.contains(&parcel.from);
            if parcel.len == 0 {
                parcel.content = Content::Here(Bytes::new());
            } else if has_failed
                || !receiver.is_remote()
                || store.relays.is_needed(self.pair(parcel))
            {
                let Some(sender) = self.member(parcel.from) else { return false };
                let note = parcel.clone();
                let call = store.members.start(sender, move |disk| disk.collect(ticket, &note));
                calls.push((parcel, has_failed, call));
            }
        }
        for (parcel, has_failed, call) in calls {
            match call.wait() {
                Ok(bytes) => {
                    if receiver.is_remote() {
                        store.relays.note_carried(
                            self.pair(parcel),
                            bytes.len() as u64,
                            has_failed,
                        );
                    }
                    parcel.content = Content::Here(bytes);
                    continue;
                }
                Err(error) if self.good.contains_key(&parcel.from) => {
                    self.helper_failed(parcel.from, &error)
                }
                Err(error) => self.newcomer_failed(parcel.from, error),
            }
            is_whole = false;
        }
        is_whole
    }

    fn member(&self, node: usize) -> Option<&'a Member> {
        self.good.get(&node).or(self.lacking.get(&node)).copied()
    }

    fn pair(&self, parcel: &Parcel) -> (Slot, Slot) {
        (self.record.shards[parcel.from].slot, self.record.shards[parcel.to].slot)
    }
}

struct Inbox {
    node: usize,
    parcels: Vec<Parcel>,
    /// The senders that the newcomer has failed to fetch from.
    undelivered: Vec<usize>,
}
