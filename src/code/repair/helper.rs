//! The helper's role: read some of its shard once, and send each newcomer a message.

use std::ops::{DerefMut, Range};

use itertools::Itertools;

use super::plan::{Part, RepairPlan};
use super::{Message, Outgoing, messages, take, take_mut, zeros};
use crate::code::error::Result;
use crate::code::error::{CodeError, check_len};
use crate::code::field::Gf;
use crate::code::kernel::Sums;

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
    pub fn send(&self, read: &[u8]) -> Result<Vec<Message>> {
        let outbox = match self.forwards_to() {
            Some(to) => check_len(read.len(), self.read_len()).map(|()| vec![(to, read.to_vec())]),
            None => self.send_in(read, zeros),
        };
        Ok(messages(self.node, outbox?))
    }

    /// The only newcomer, if there is just one. Its message is then what was read, as it is.
    #[doc(hidden)]
    pub fn forwards_to(&self) -> Option<usize> {
        self.plan.newcomers().iter().copied().exactly_one().ok()
    }

    /// [`Self::send`], into what `buffer` gives for each length.
    #[doc(hidden)]
    pub fn send_in<B: DerefMut<Target = [u8]>>(
        &self,
        mut read: &[u8],
        buffer: impl Fn(usize) -> B,
    ) -> Result<Vec<Outgoing<B>>> {
        check_len(read.len(), self.read_len())?;
        let plan = &self.plan;
        let len_to =
            |to| plan.parts.iter().map(|&part| plan.download_len(part, self.node, to)).sum();
        let mut outbox = plan.newcomers().iter().map(|&to| (to, buffer(len_to(to)))).collect_vec();
        let mut unfilled = outbox.iter_mut().map(|(to, bytes)| (*to, &mut bytes[..])).collect_vec();
        for &part in &plan.parts {
            let targets = unfilled
                .iter_mut()
                .map(|(to, bytes)| take_mut(bytes, plan.download_len(part, self.node, *to)));
            if let Part::Cooperative { instances } = part {
                self.sum(take(&mut read, instances * plan.code.instance_len()), targets.collect());
            } else {
                targets.for_each(|target| target.copy_from_slice(take(&mut read, target.len())));
            }
        }
        assert!(unfilled.iter().all(|(_, rest)| rest.is_empty()), "a message would keep old bytes");
        Ok(outbox)
    }

    fn read_len(&self) -> usize {
        let plan = &self.plan;
        let len_of = |&part| match part {
            Part::Cooperative { instances } => instances * plan.code.instance_len(),
            _ => plan.newcomers().iter().map(|&to| plan.download_len(part, self.node, to)).sum(),
        };
        plan.parts.iter().map(len_of).sum()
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

    /// The paper's sum for each newcomer: its instances, each shifted one step further along its
    /// digit. They take turns, so that the instances that all have are fetched from memory once.
    fn sum(&self, instances: &[u8], mut sums: Vec<&mut [u8]>) {
        let (plan, code) = (&self.plan, &self.plan.code);
        let (symbol, tile) = (code.symbol_size(), code.tile_symbols());
        let newcomers = plan.newcomers().iter();
        let newcomers =
            newcomers.map(|&to| (code.operator(to), plan.owned_instances(to))).collect_vec();
        for start in (0..code.geometry().instance_symbols()).step_by(tile) {
            for ((operator, owned), target) in newcomers.iter().zip(&mut sums) {
                // Positions that differ only in lower digits are neighbours and shift together.
                let run = operator.stride().min(tile);
                let runs = (start..start + tile).step_by(run).map(|position| {
                    let terms = owned.iter().enumerate().map(move |(shift, instance)| {
                        let source = operator.raise(position, shift) * symbol;
                        (Gf::ONE, &instances[instance * code.instance_len() + source..])
                    });
                    (position * symbol, terms)
                });
                code.kernel.run(Sums { target, len: run * symbol, scale: Gf::ONE, runs });
            }
        }
    }
}
