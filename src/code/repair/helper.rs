//! The helper's role: read some of its shard once, and send each newcomer a message.

use std::ops::Range;

use itertools::Itertools;

use super::plan::{Part, RepairPlan};
use super::{Message, take};
use crate::code::error::Result;
use crate::code::error::{CodeError, check_len};
use crate::code::field::Gf;

/// A surviving node's part in a repair.
#[derive(Debug)]
pub struct Helper {
    plan: RepairPlan,
    node: usize,
}

impl RepairPlan {
    /// The role of one of the [helpers](Self::helpers).
    pub fn helper(&self, node: usize) -> Result<Helper> {
        let known = self.helpers().contains(&node);
        known.then(|| Helper { plan: self.clone(), node }).ok_or(CodeError::Node(node))
    }
}

impl Helper {
    /// The byte ranges of its shard that this helper needs.
    pub fn reads(&self) -> Vec<Range<usize>> {
        let ranges = self.plan.parts.iter().flat_map(|&part| self.reads_for(part));
        ranges
            .coalesce(|a, b| if a.end == b.start { Ok(a.start..b.end) } else { Err((a, b)) })
            .collect()
    }

    /// Makes one message for each newcomer. `read` is the bytes of [`Self::reads`], end to end.
    pub fn send(&self, mut read: &[u8]) -> Result<Vec<Message>> {
        check_len(read.len(), self.reads().iter().map(Range::len).sum())?;
        let plan = &self.plan;
        let message = |&to: &usize| {
            let len = plan.parts.iter().map(|&part| plan.download_len(part, self.node, to)).sum();
            Message { from: self.node, to, payload: Vec::with_capacity(len) }
        };
        let mut messages: Vec<Message> = plan.newcomers().iter().map(message).collect();
        for &part in &plan.parts {
            let shared = match part {
                Part::Cooperative { instances } => {
                    Some(take(&mut read, instances * plan.code.instance_len()))
                }
                Part::Single { .. } | Part::Decode { .. } => None,
            };
            for Message { to, payload, .. } in &mut messages {
                let len = plan.download_len(part, self.node, *to);
                match shared {
                    Some(instances) => self.sum_for(*to, instances, payload),
                    None => payload.extend_from_slice(take(&mut read, len)),
                }
            }
        }
        Ok(messages)
    }

    fn reads_for(&self, part: Part) -> Vec<Range<usize>> {
        let code = &self.plan.code;
        let len = code.instance_len();
        let whole = |instances: Range<usize>| instances.start * len..instances.end * len;
        match part {
            Part::Cooperative { instances } => vec![whole(0..instances)],
            Part::Decode { instance, .. } if self.plan.decoders().contains(&self.node) => {
                vec![whole(instance..instance + 1)]
            }
            Part::Decode { .. } => Vec::new(),
            Part::Single { instance } => {
                let zero_digit_runs = |&newcomer| {
                    let run = code.operator(newcomer).stride() * code.symbol_size();
                    let starts =
                        whole(instance..instance + 1).step_by(run * code.geometry().radix());
                    starts.map(move |start| start..start + run)
                };
                self.plan.newcomers().iter().flat_map(zero_digit_runs).collect()
            }
        }
    }

    /// The paper's sum: the newcomer's instances, each shifted one step further along its digit.
    fn sum_for(&self, newcomer: usize, instances: &[u8], sum: &mut Vec<u8>) {
        let code = &self.plan.code;
        let operator = code.operator(newcomer);
        let owned = self.plan.owned_instances(newcomer);
        // Positions that differ only in lower digits are neighbours and shift together.
        let run = operator.stride() * code.symbol_size();
        for number in 0..code.instance_len() / run {
            let terms = owned.iter().enumerate().map(|(shift, instance)| {
                let source = operator.raise(number * operator.stride(), shift);
                let start = instance * code.instance_len() + source * code.symbol_size();
                (Gf::ONE, &instances[start..][..run])
            });
            code.kernel.append(sum, run, terms);
        }
    }
}
