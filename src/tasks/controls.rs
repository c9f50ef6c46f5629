//! The pauses and limits that `coopfs task` has set. The journal keeps them, so they outlast a mount.

use super::progress::TaskKind;
use super::rate::{Limit, RateLimit};
use crate::error::{PoolError, Result};
use crate::format::{TaskControl, keys};
use crate::prelude::*;
use crate::volume::{Volume, check_format_2};

#[derive(Default)]
pub struct TaskControls(Mutex<BTreeMap<TaskKind, InEffect>>);

struct InEffect {
    is_paused: bool,
    limit: Option<Arc<RateLimit>>,
}

/// Those of the kinds that have any. A later release's kinds are left out.
pub fn task_controls(volume: &Volume) -> Result<BTreeMap<TaskKind, TaskControl>> {
    let stored = volume.get(&keys::task_controls())?.unwrap_or_default();
    Ok(stored
        .into_iter()
        .filter_map(|(name, control)| Some((name.parse().ok()?, control)))
        .collect())
}

impl TaskControls {
    pub fn load(&self, volume: &Volume) -> Result<()> {
        let mut in_effect = self.0.lock();
        let old = mem::take(&mut *in_effect);
        for (task, TaskControl { paused, limit }) in task_controls(volume)? {
            // A limit that stays keeps its account of the work so far.
            let kept = |limit: Limit| old.get(&task)?.limit.clone().filter(|it| it.limit == limit);
            let limit = limit
                .map(Limit::from)
                .map(|limit| kept(limit).unwrap_or_else(|| RateLimit::new(limit)));
            in_effect.insert(task, InEffect { is_paused: paused, limit });
        }
        Ok(())
    }

    /// It is durable when this returns.
    pub fn set(
        &self,
        volume: &Volume,
        task: TaskKind,
        change: impl FnOnce(&mut TaskControl),
    ) -> Result<()> {
        check_format_2(volume)?;
        self.change(volume, task, change).and_then(|()| volume.commit())
    }

    /// For a command that asks for the task. That ends a pause, and its own limit takes the place of an earlier one.
    pub fn give_way(&self, volume: &Volume, task: TaskKind, Limit(limit): Limit) -> Result<()> {
        self.change(volume, task, |old| {
            *old = TaskControl { paused: false, limit: old.limit.filter(|_| limit.is_none()) }
        })
    }

    fn change(
        &self,
        volume: &Volume,
        task: TaskKind,
        change: impl FnOnce(&mut TaskControl),
    ) -> Result<()> {
        volume.kv().update(|txn| {
            let before = txn.get(&keys::task_controls())?.unwrap_or_default();
            let mut all = before.clone();
            change(all.entry(task.to_string()).or_default());
            all.retain(|_, control| *control != TaskControl::default());
            if all != before {
                txn.put(keys::task_controls(), &all);
            }
            Ok::<_, PoolError>(())
        })?;
        self.load(volume)
    }

    pub(super) fn is_paused(&self, task: TaskKind) -> bool {
        self.0.lock().get(&task).is_some_and(|it| it.is_paused)
    }

    pub(super) fn limit(&self, task: TaskKind) -> Option<Arc<RateLimit>> {
        self.0.lock().get(&task)?.limit.clone()
    }
}
