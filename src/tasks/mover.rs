//! Moves shards towards a goal, in as many passes as it takes.

use std::collections::btree_map::Entry;

use super::context::TaskContext;
use super::progress::{Amount, Meter, RepairSummary, TaskKind};
use super::repair::{RepairPass, Repairer};
use crate::devices::placement::{Goal, plan_moves};
use crate::fs::Result;
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::volume::Volume;

/// It keeps each goal's plan between steps, since a new one for each step would split the groups.
#[derive(Default)]
pub struct Mover(BTreeMap<Goal, Run>);

struct Run {
    pass: RepairPass,
    /// What the pass set out to move, with what earlier ones did.
    total: Amount,
    counters: Mutex<RepairSummary>,
}

/// What a new plan would move.
pub fn planned(volume: &Volume, goal: Goal) -> Result<Amount> {
    let (load, geometry) = (volume.space().load()?, volume.devices().geometry());
    let moves = plan_moves(&load.disks, geometry, &load.groups, goal).moves.into_iter();
    let amounts =
        moves.map(|it| Amount { stripes: it.stripes, bytes: it.bytes * it.pairs.len() as u64 });
    Ok(amounts.fold(Amount::default(), |sum, more| sum + more))
}

impl Mover {
    /// Returns how long to make way for users, or `None` once nothing more can be moved.
    pub fn step(
        &mut self,
        repairer: &Repairer,
        goal: Goal,
        meter: &Meter,
        context: TaskContext,
    ) -> Result<Option<Duration>> {
        let (volume, new_pass) = (repairer.volume(), || RepairPass::new(goal, Scheme::default()));
        let run = match self.0.entry(goal) {
            Entry::Occupied(run) => run.into_mut(),
            Entry::Vacant(place) => match planned(volume, goal)? {
                Amount { stripes: 0, .. } => return Ok(None),
                total => place.insert(Run { pass: new_pass(), total, counters: Mutex::default() }),
            },
        };
        let kind = if goal == Goal::Drain { TaskKind::Remove } else { TaskKind::Rebalance };
        let tick = || {
            let done = run.counters.lock().done;
            (context.report)(meter.set(kind, done, run.total.minus(done)));
        };
        tick();
        if let Some(rest) = repairer.take_step(&mut run.pass, context, &run.counters, tick)? {
            tick();
            return Ok(Some(rest));
        }
        volume.commit_and_delete()?;
        let (ended, done) = (mem::replace(&mut run.pass, new_pass()), run.counters.lock().done);
        if ended.repaired > 0 {
            run.total = done + planned(volume, goal)?;
            return Ok(Some(Duration::ZERO));
        }
        log::info!("moved {} of shards", bytesize::ByteSize(done.bytes));
        self.0.remove(&goal);
        ended.failure.map_or(Ok(None), |error| Err(error.into()))
    }
}
