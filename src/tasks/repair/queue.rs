//! The order in which a pass takes stripes, and the disks that their shards move to.

use super::backlog::{Patience, RepairScope, backlog};
use crate::devices::placement::{Goal, Move, plan_moves};
use crate::error::Result;
use crate::format::{Placement, Slot, StripeId};
use crate::prelude::*;
use crate::volume::{Volume, with_overhead};

/// One stripe's work. With no moves, its lacking shards are rebuilt where they belong.
pub struct Job {
    pub id: StripeId,
    pub moves: Vec<(Slot, Slot)>,
    /// Whether one more loss would be too many for it, or every file depends on it.
    pub is_urgent: bool,
    source: Source,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Checkpoint,
    Placed(Placement),
}

#[derive(Default)]
pub struct JobQueue {
    goal: Goal,
    pub patience: Patience,
    /// The version of the roster that the plan and the jobs were made for.
    version: Option<u64>,
    /// Each move's bytes count down as stripes are given to it.
    plan: BTreeMap<Placement, Vec<Move>>,
    jobs: VecDeque<Job>,
    /// The first stripe that has not been queued.
    cursors: HashMap<Source, StripeId>,
}

impl JobQueue {
    pub fn new(goal: Goal) -> Self {
        Self { goal, ..Self::default() }
    }

    /// Whether the next job is urgent. `None` once every stripe has had its turn. If it has to look for
    /// jobs, it takes about `count`.
    pub fn peek(&mut self, volume: &Volume, count: usize) -> Result<Option<bool>> {
        self.replan_if_changed(volume)?;
        while self.jobs.is_empty() && self.refill(volume, count)? {}
        Ok(self.jobs.front().map(|job| job.is_urgent))
    }

    pub fn take(&mut self, count: usize) -> Vec<Job> {
        self.jobs.drain(..count.min(self.jobs.len())).collect()
    }

    pub fn put_back(&mut self, jobs: Vec<Job>) {
        jobs.into_iter().rev().for_each(|job| self.jobs.push_front(job));
    }

    fn replan_if_changed(&mut self, volume: &Volume) -> Result<()> {
        let version = Some(volume.devices().roster().version());
        if self.version == version {
            return Ok(());
        }
        for Job { id, source, .. } in self.jobs.drain(..) {
            self.cursors.entry(source).and_modify(|next| *next = id.min(*next));
        }
        let load = volume.space().load()?;
        self.plan.clear();
        for it in
            plan_moves(&load.disks, volume.devices().geometry(), &load.groups, self.goal).moves
        {
            self.plan.entry(load.placements[it.group].clone()).or_default().push(it);
        }
        self.version = version;
        Ok(())
    }

    /// Goes on with the most endangered stripes, and returns whether there were any.
    fn refill(&mut self, volume: &Volume, count: usize) -> Result<bool> {
        let scope = RepairScope::of(volume);
        let mut placements = self.plan.keys().cloned().collect_vec();
        if self.goal == Goal::Rebuild {
            if self.refill_from_checkpoint(volume, &scope, count)? {
                return Ok(true);
            }
            let lacking =
                backlog(volume, self.patience)?.into_iter().map(|(placement, _)| placement);
            placements = lacking
                .filter(|it| scope.is_repaired_in_place(it) || self.plan.contains_key(it))
                .collect();
        }
        for alike in
            placements.chunk_by(|a, b| scope.readable.margin(a) == scope.readable.margin(b))
        {
            let (each, mut has_advanced) = (count.div_ceil(alike.len()), false);
            for placement in alike {
                let source = Source::Placed(placement.clone());
                let start = self.cursors.get(&source).copied().unwrap_or_default();
                let is_urgent =
                    self.goal == Goal::Rebuild && scope.readable.margin(placement) == Some(0);
                for id in volume.stripe_table(|table| table.placed(placement, start, each))? {
                    self.push(volume, id, source.clone(), is_urgent)?;
                    has_advanced = true;
                }
                if self.jobs.len() >= count {
                    break;
                }
            }
            if has_advanced {
                self.interleave();
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn refill_from_checkpoint(
        &mut self,
        volume: &Volume,
        scope: &RepairScope,
        count: usize,
    ) -> Result<bool> {
        let start = self.cursors.get(&Source::Checkpoint).copied().unwrap_or_default();
        for id in volume
            .live_journal()
            .checkpoint_stripes()
            .into_iter()
            .filter(|&id| id >= start)
            .sorted()
        {
            let record = volume.stripe_table(|table| table.get(id))?;
            if self.jobs.len() < count
                && record.is_some_and(|it| scope.to_rebuild(&it.placement()) > 0)
            {
                self.push(volume, id, Source::Checkpoint, true)?;
            }
        }
        Ok(!self.jobs.is_empty())
    }

    fn push(
        &mut self,
        volume: &Volume,
        id: StripeId,
        source: Source,
        is_urgent: bool,
    ) -> Result<()> {
        self.cursors.insert(source.clone(), id.next());
        if let Some(record) = volume.stripe_table(|table| table.get(id))? {
            let (placement, len) = (record.placement(), record.len as u64);
            let moves = self.assign(&placement, with_overhead(1, placement.shard_bytes(len)));
            if self.goal == Goal::Rebuild || !moves.is_empty() {
                self.jobs.push_back(Job { id, moves, is_urgent, source });
            }
        }
        Ok(())
    }

    /// Gives a stripe to the move that has the most left to do. A rebalance only wants so many bytes
    /// moved, where the other goals want every stripe.
    fn assign(&mut self, placement: &Placement, bytes: u64) -> Vec<(Slot, Slot)> {
        let Some(moves) = self.plan.get_mut(placement) else { return Vec::new() };
        let Some(at) = moves.iter().position_max_by_key(|it| it.bytes) else { return Vec::new() };
        if self.goal == Goal::Rebalance && bytes > moves[at].bytes + moves[at].bytes / 2 {
            // A move may yet find shorter stripes, but it does not look for ever.
            moves[at].stripes = moves[at].stripes.saturating_sub(1);
            moves.retain(|it| it.stripes > 0);
            if moves.is_empty() {
                self.plan.remove(placement);
            }
            return Vec::new();
        }
        moves[at].bytes = moves[at].bytes.saturating_sub(bytes);
        moves[at].pairs.clone()
    }

    /// Makes neighbours in the queue go to different disks, so that those work at the same time.
    fn interleave(&mut self) {
        let mut turns = HashMap::<Option<Slot>, usize>::new();
        self.jobs.make_contiguous().sort_by_cached_key(|job| {
            let turn = turns.entry(job.moves.first().map(|(_, to)| *to)).or_default();
            mem::replace(turn, *turn + 1)
        });
    }
}
