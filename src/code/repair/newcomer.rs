//! The newcomer's role: download from the helpers, then exchange with the other newcomers.

use super::plan::{Part, RepairPlan};
use super::recover::{self, Others};
use super::{Message, grow, take};
use crate::code::error::Result;
use crate::code::error::{CodeError, check_len};
use crate::code::solve::Positions;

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
        let Self { plan, node } = &self;
        let (code, node) = (&plan.code, *node);
        let len_of = |part, helper| plan.download_len(part, helper, node);
        let mut inbox = self.inbox(messages, plan.helpers(), len_of)?;
        let mut outbox: Vec<Message> =
            plan.peers_of(node).map(|to| Message { from: node, to, payload: Vec::new() }).collect();
        let mut shard = vec![0; code.shard_len()];
        let instance_len = code.instance_len();

        for &part in &plan.parts {
            let received = next_part(&mut inbox, |helper| len_of(part, helper));
            match part {
                Part::Cooperative { .. } => {
                    let mut sums = Others::solve(code, node, Positions::All, &received);
                    recover::owned(code, node, &plan.owned_instances(node), &sums, &mut shard);
                    for message in &mut outbox {
                        // This part comes first.
                        message.payload = sums.take(message.to);
                    }
                }
                Part::Single { instance } => {
                    let target = &mut shard[instance * instance_len..][..instance_len];
                    recover::single(code, node, &received, target);
                }
                Part::Decode { instance, owner } if owner == node => {
                    let target = &mut shard[instance * instance_len..][..instance_len];
                    let mut wanted = vec![(node, target)];
                    wanted.extend(
                        outbox.iter_mut().map(|m| (m.to, grow(&mut m.payload, instance_len))),
                    );
                    code.fill_in(&received, &mut wanted)?;
                }
                Part::Decode { .. } => {}
            }
        }
        Ok((PartialShard { newcomer: self, shard }, outbox))
    }

    /// Checks that `messages` are exactly what the plan has `senders` send here.
    fn inbox<'a>(
        &self,
        messages: &'a [Message],
        senders: &[usize],
        len_of: impl Fn(Part, usize) -> usize,
    ) -> Result<Inbox<'a>> {
        let wrong = || CodeError::Messages(self.node);
        if messages.len() != senders.len() {
            return Err(wrong());
        }
        let from = |&sender: &usize| {
            let mut mine = messages.iter().filter(|message| message.to == self.node);
            let payload = &mine.find(|message| message.from == sender).ok_or_else(wrong)?.payload;
            check_len(payload.len(), self.plan.parts.iter().map(|&p| len_of(p, sender)).sum())?;
            Ok((sender, payload.as_slice()))
        };
        senders.iter().map(from).collect()
    }
}

impl PartialShard {
    /// Takes one message from each other newcomer, in any order, and returns the whole shard.
    pub fn exchange(self, messages: &[Message]) -> Result<Vec<u8>> {
        let Self { newcomer, mut shard } = self;
        let plan = &newcomer.plan;
        let peers: Vec<usize> = plan.peers_of(newcomer.node).collect();
        let mut inbox = newcomer.inbox(messages, &peers, |p, peer| plan.exchange_len(p, peer))?;
        for &part in &plan.parts {
            for (peer, bytes) in next_part(&mut inbox, |peer| plan.exchange_len(part, peer)) {
                if let Part::Decode { instance, .. } = part {
                    shard[instance * bytes.len()..][..bytes.len()].copy_from_slice(bytes);
                } else {
                    let owned = plan.owned_instances(peer);
                    recover::exchanged(&plan.code, peer, &owned, bytes, &mut shard);
                }
            }
        }
        Ok(shard)
    }
}

/// Takes the next part from each sender that has a share in it.
fn next_part<'a>(inbox: &mut Inbox<'a>, len_of: impl Fn(usize) -> usize) -> Inbox<'a> {
    let parts = inbox.iter_mut().map(|(sender, rest)| (*sender, take(rest, len_of(*sender))));
    parts.filter(|(_, bytes)| !bytes.is_empty()).collect()
}
