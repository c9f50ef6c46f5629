//! Chooses the method and the helpers for a repair, and so the length of every message.

use crate::code::error::Result;
use crate::code::{Code, CodeError};

/// How a plan rebuilds its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Two to `h` nodes together, from `d` helpers' sums. With fewer than `h`, the instances that
    /// the scheme does not cover go by the cheaper of the other two methods.
    Cooperative,
    /// One node, from `1/(d−k+1)` of each of `d` helpers' shards.
    Single,
    /// From `k` whole shards. The newcomers share the instances out and exchange the results.
    Decode,
}

/// A stretch of the shard and its treatment. A message is its parts' symbols, end to end.
#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    /// The leading instances.
    Cooperative { instances: usize },
    /// An instance that each newcomer repairs by itself.
    Single { instance: usize },
    /// An instance that its owner decodes for all.
    Decode { instance: usize, owner: usize },
}

/// Who sends what to whom. The same arguments always give the same plan, so each role can make
/// its own copy.
#[derive(Clone, Debug)]
pub struct RepairPlan {
    pub(super) code: Code,
    pub(super) parts: Vec<Part>,
    method: Method,
    newcomers: Vec<usize>,
    helpers: Vec<usize>,
}

impl Code {
    /// Plans to rebuild the `lost` nodes with the least traffic. Helpers are taken from the front
    /// of `available`. Other nodes may be missing too, as long as `k` are available. Instances
    /// that are decoded are dealt out to the `lost` in their order.
    pub fn plan_repair(&self, lost: &[usize], available: &[usize]) -> Result<RepairPlan> {
        let geometry = self.geometry();
        let method = match lost.len() {
            count if count > geometry.h() || available.len() < geometry.d() => Method::Decode,
            1 => Method::Single,
            _ => Method::Cooperative,
        };
        RepairPlan::new(*self, method, lost, available)
    }

    /// Like [`Code::plan_repair`], but always by [`Method::Decode`].
    pub fn plan_decode(&self, lost: &[usize], available: &[usize]) -> Result<RepairPlan> {
        RepairPlan::new(*self, Method::Decode, lost, available)
    }
}

impl RepairPlan {
    fn new(code: Code, method: Method, lost: &[usize], available: &[usize]) -> Result<Self> {
        if lost.is_empty() {
            return Err(CodeError::NothingLost);
        }
        code.unknown_nodes(lost, available)?;
        let geometry = code.geometry();
        let (k, d, radix, count) = (geometry.k(), geometry.d(), geometry.radix(), lost.len());
        let mut newcomers = lost.to_vec();
        newcomers.sort_unstable();

        let (together, rest_singly, helpers) = match method {
            // With a radix of one, all three methods send the same bytes.
            _ if radix == 1 => (0, false, k),
            Method::Cooperative => (radix - 1 + count, count * d < radix * (k + count - 1), d),
            Method::Single => (0, true, d),
            Method::Decode => (0, false, k),
        };
        let rest = (together..geometry.instances()).map(|instance| match rest_singly {
            true => Part::Single { instance },
            false => Part::Decode { instance, owner: lost[instance % count] },
        });
        let first = (together > 0).then_some(Part::Cooperative { instances: together });
        let parts = first.into_iter().chain(rest).collect();
        Ok(Self { code, parts, method, newcomers, helpers: available[..helpers].to_vec() })
    }

    /// The method chosen.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The nodes to be rebuilt, sorted.
    pub fn newcomers(&self) -> &[usize] {
        &self.newcomers
    }

    /// The nodes that read and send.
    pub fn helpers(&self) -> &[usize] {
        &self.helpers
    }

    /// The bytes of all that `helper` sends.
    pub(crate) fn bytes_from_helper(&self, helper: usize) -> usize {
        let pairs = itertools::iproduct!(&self.parts, &self.newcomers);
        pairs.map(|(&part, &newcomer)| self.download_len(part, helper, newcomer)).sum()
    }

    /// The bytes of all that the newcomers send each other.
    pub(crate) fn bytes_exchanged(&self) -> usize {
        let pairs = itertools::iproduct!(&self.parts, &self.newcomers);
        let once: usize = pairs.map(|(&part, &sender)| self.exchange_len(part, sender)).sum();
        once * (self.newcomers.len() - 1)
    }

    pub(super) fn peers_of(&self, node: usize) -> impl Iterator<Item = usize> {
        self.newcomers.iter().copied().filter(move |&peer| peer != node)
    }

    /// Decoding takes only `k` of the helpers.
    pub(super) fn decoders(&self) -> &[usize] {
        &self.helpers[..self.code.geometry().k()]
    }

    /// The instances that `newcomer` recovers by itself: those common to all, then its own.
    pub(super) fn owned_instances(&self, newcomer: usize) -> Vec<usize> {
        let common = self.code.geometry().radix() - 1;
        let rank = self.newcomers.partition_point(|&other| other < newcomer);
        (0..common).chain([common + rank]).collect()
    }

    pub(super) fn download_len(&self, part: Part, helper: usize, newcomer: usize) -> usize {
        let instance_len = self.code.instance_len();
        match part {
            Part::Cooperative { .. } => instance_len,
            Part::Single { .. } => instance_len / self.code.geometry().radix(),
            Part::Decode { owner, .. } => {
                usize::from(owner == newcomer && self.decoders().contains(&helper)) * instance_len
            }
        }
    }

    pub(super) fn exchange_len(&self, part: Part, sender: usize) -> usize {
        match part {
            Part::Cooperative { .. } => self.code.instance_len(),
            Part::Decode { owner, .. } if owner == sender => self.code.instance_len(),
            Part::Decode { .. } | Part::Single { .. } => 0,
        }
    }
}
