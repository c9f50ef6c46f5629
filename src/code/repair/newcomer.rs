//! The newcomer's role: download from the helpers, then exchange with the other newcomers.

use std::ops::DerefMut;

use itertools::Either::{Left, Right};
use itertools::Itertools;

use super::plan::{Part, RepairPlan};
use super::recover::{self, Room};
use super::{Message, Outgoing, take, take_mut, zeros};
use crate::code::error::Result;
use crate::code::error::{CodeError, check_len};

/// A lost node's part in a repair, before the download phase.
#[derive(Debug)]
pub struct Newcomer {
    plan: RepairPlan,
    node: usize,
}

/// A newcomer after the download phase, waiting for the other newcomers' messages.
#[derive(Debug)]
pub struct PartialShard {
    newcomer: Newcomer,
    shard: Vec<u8>,
}

/// Each sender, with what is still unread of its payload.
type Inbox<'a> = Vec<(usize, &'a [u8])>;

impl RepairPlan {
    /// The role of one of the [newcomers](Self::newcomers).
    pub fn newcomer(&self, node: usize) -> Result<Newcomer> {
        let known = self.newcomers().contains(&node);
        known.then(|| Newcomer { plan: self.clone(), node }).ok_or(CodeError::Node(node))
    }
}

impl Newcomer {
    /// Takes one message from each helper, in any order. Returns the part of the shard that they
    /// give, and one message for each other newcomer.
    pub fn download(self, messages: &[Message]) -> Result<(PartialShard, Vec<Message>)> {
        let (shard, outbox) = self.download_in(&self.payloads(messages)?, zeros)?;
        let sent = super::messages(self.node, outbox);
        Ok((PartialShard { newcomer: self, shard }, sent))
    }

    /// [`Self::download`] from each sender's payload, into what `buffer` gives for each length.
    /// Part of the shard is left for [`Self::exchange_in`] to fill.
    #[doc(hidden)]
    pub fn download_in<B: DerefMut<Target = [u8]>>(
        &self,
        payloads: &[(usize, &[u8])],
        buffer: impl Fn(usize) -> B,
    ) -> Result<(B, Vec<Outgoing<B>>)> {
        let (plan, node) = (&self.plan, self.node);
        let inbox =
            self.inbox(payloads, plan.helpers(), |p, from| plan.download_len(p, from, node))?;
        let len = plan.parts.iter().map(|&part| plan.exchange_len(part, node)).sum();
        let mut outbox = plan.peers_of(node).map(|to| (to, buffer(len))).collect_vec();
        let mut shard = buffer(plan.code.shard_len());
        let unfilled = outbox.iter_mut().map(|(to, bytes)| (*to, &mut bytes[..])).collect();
        self.recover(inbox, &mut shard, unfilled)?;
        Ok((shard, outbox))
    }

    fn recover(
        &self,
        mut inbox: Inbox,
        shard: &mut [u8],
        mut unfilled: Vec<(usize, &mut [u8])>,
    ) -> Result<()> {
        let (plan, code, node) = (&self.plan, &self.plan.code, self.node);
        let mut instances = shard.chunks_mut(code.instance_len()).collect_vec();
        let mut scratch = [Vec::new(), Vec::new()];
        for &part in &plan.parts {
            let received = next_part(&mut inbox, |helper| plan.download_len(part, helper, node));
            let len = plan.exchange_len(part, node);
            let to_peers = unfilled.iter_mut().map(|(to, bytes)| (*to, take_mut(bytes, len)));
            match part {
                Part::Cooperative { instances: count } => {
                    // A peer's instance is free until the exchange.
                    let owned = plan.owned_instances(node);
                    let numbered = instances[..count].iter_mut().map(|it| &mut **it).enumerate();
                    let (mut own, mut free): (Vec<_>, Vec<_>) =
                        numbered.partition_map(|(at, it)| {
                            if owned.contains(&at) { Left(it) } else { Right(it) }
                        });
                    let room = Room {
                        check: free[0],
                        peers: to_peers.collect(),
                        scratch: &mut scratch[0],
                    };
                    recover::owned(code, node, &received, room, &mut own);
                }
                Part::Single { instance } => {
                    recover::single(code, node, &received, instances[instance], &mut scratch);
                }
                Part::Decode { instance, owner } if owner == node => {
                    let own = (node, &mut *instances[instance]);
                    let mut wanted = vec![own];
                    wanted.extend(to_peers.map(|(to, bytes)| (to, &mut *bytes)));
                    code.fill_in(&received, &mut wanted)?;
                }
                Part::Decode { .. } => {}
            }
        }
        assert!(unfilled.iter().all(|(_, rest)| rest.is_empty()), "a message would keep old bytes");
        Ok(())
    }

    /// [`PartialShard::exchange`] from each sender's payload, on the shard of [`Self::download_in`].
    #[doc(hidden)]
    pub fn exchange_in(&self, payloads: &[(usize, &[u8])], shard: &mut [u8]) -> Result<()> {
        let plan = &self.plan;
        check_len(shard.len(), plan.code.shard_len())?;
        let peers = plan.peers_of(self.node).collect_vec();
        let mut inbox = self.inbox(payloads, &peers, |part, peer| plan.exchange_len(part, peer))?;
        for &part in &plan.parts {
            for (peer, bytes) in next_part(&mut inbox, |peer| plan.exchange_len(part, peer)) {
                if let Part::Decode { instance, .. } = part {
                    shard[instance * bytes.len()..][..bytes.len()].copy_from_slice(bytes);
                } else {
                    recover::exchanged(&plan.code, peer, &plan.owned_instances(peer), bytes, shard);
                }
            }
        }
        Ok(())
    }

    fn payloads<'a>(&self, messages: &'a [Message]) -> Result<Inbox<'a>> {
        let payload = |message: &'a Message| match message.to == self.node {
            true => Ok((message.from, &message.payload[..])),
            false => Err(CodeError::Messages(self.node)),
        };
        messages.iter().map(payload).collect()
    }

    /// Checks that `payloads` are exactly what the plan has `senders` send here.
    fn inbox<'a>(
        &self,
        payloads: &[(usize, &'a [u8])],
        senders: &[usize],
        len_of: impl Fn(Part, usize) -> usize,
    ) -> Result<Inbox<'a>> {
        let wrong = || CodeError::Messages(self.node);
        if payloads.len() != senders.len() {
            return Err(wrong());
        }
        let from = |&sender: &usize| {
            let &(_, payload) =
                payloads.iter().find(|(from, _)| *from == sender).ok_or_else(wrong)?;
            check_len(payload.len(), self.plan.parts.iter().map(|&p| len_of(p, sender)).sum())?;
            Ok((sender, payload))
        };
        senders.iter().map(from).collect()
    }
}

impl PartialShard {
    /// Takes one message from each other newcomer, in any order, and returns the whole shard.
    pub fn exchange(self, messages: &[Message]) -> Result<Vec<u8>> {
        let Self { newcomer, mut shard } = self;
        newcomer.exchange_in(&newcomer.payloads(messages)?, &mut shard)?;
        Ok(shard)
    }
}

/// Takes the next part from each sender that has a share in it.
fn next_part<'a>(inbox: &mut Inbox<'a>, len_of: impl Fn(usize) -> usize) -> Inbox<'a> {
    let parts = inbox.iter_mut().map(|(sender, rest)| (*sender, take(rest, len_of(*sender))));
    parts.filter(|(_, bytes)| !bytes.is_empty()).collect()
}
