//! Carries out `coopfs task`: pauses, limits and cancels long tasks.

use anyhow::Result;

use super::open_pool::OpenPool;
use crate::admin::DiskRef;
use crate::daemon::control::TaskChange;
use crate::format::TaskControl;
use crate::prelude::*;
use crate::tasks::{Resize, TaskKind};
use crate::volume::reshaping;

const ENDANGERED: &str =
    "nothing is rebuilt until `coopfs task resume` or `coopfs repair`, even if more disks fail";

impl OpenPool {
    pub(super) fn control(
        &self,
        task: TaskKind,
        change: TaskChange,
        warn: &dyn Fn(String),
    ) -> Result<()> {
        let set = |change: &dyn Fn(&mut TaskControl)| {
            self.settings.tasks.controls.set(self.fs.volume(), task, change)
        };
        match change {
            TaskChange::Resume => set(&|it| it.paused = false)?,
            TaskChange::Limit(limit) => set(&|it| it.limit = limit)?,
            // A mount would begin a repair again at once, so a cancelled one is paused too.
            TaskChange::Pause | TaskChange::Cancel if task == TaskKind::Repair => {
                set(&|it| it.paused = true)?;
                (change == TaskChange::Cancel).then(|| self.stop_commands(task));
                warn(ENDANGERED.into());
            }
            TaskChange::Pause => set(&|it| it.paused = true)?,
            TaskChange::Cancel => self.cancel(task, warn)?,
        }
        Ok(())
    }

    fn stop_commands(&self, task: TaskKind) {
        self.commands
            .lock()
            .iter()
            .filter(|(tasks, _)| tasks.contains(&task))
            .for_each(|(_, stop)| stop.set());
    }

    fn cancel(&self, task: TaskKind, warn: &dyn Fn(String)) -> Result<()> {
        let volume = self.fs.volume();
        volume.quorum().check_access()?;
        let was_under_way = match Resize::of(task) {
            Some(resize) => self.resizer.cancel(resize)?,
            None if task == TaskKind::Scrub => {
                self.stop_commands(task);
                self.scrubber.cancel()?
            }
            None => {
                let copies = self
                    .replacer
                    .inventory
                    .file()
                    .pending()
                    .map(|it| DiskRef::Slot(it.slot))
                    .collect_vec();
                self.replacer.cancel(&copies).map(|()| !copies.is_empty())?
            }
        };
        self.settings.tasks.controls.give_way(volume, task, Default::default())?;
        if !was_under_way {
            warn(format!("no {} was under way", task.noun()));
        } else if task == TaskKind::Reshape && reshaping(volume)?.is_some() {
            warn(
                "stripes that have lost parity are getting it back; cancel again to stop that too"
                    .into(),
            );
        }
        Ok(())
    }
}
