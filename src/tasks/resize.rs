//! Carries out the long changes to a pool's shape: removing disks, reshaping and rebalancing.
//!
//! What is left of each follows from the pool's state, so it resumes after a crash. One that cannot go
//! on is paused, and holds up no other.

use strum::{EnumCount, IntoEnumIterator};

use super::TICK;
use super::audit::Auditor;
use super::context::TaskContext;
use super::mover::{Mover, planned};
use super::progress::{Amount, Meter, Progress, TaskKind};
use super::repair::Repairer;
use super::reshape::reshape_step;
use super::runner::Stop;
use crate::code::Geometry;
use crate::devices::placement::Goal;
use crate::error::PoolError;
use crate::format::{PlacementTotals, Role, Slot, keys};
use crate::fs::{Fs, FsError, Result};
use crate::prelude::*;
use crate::volume::{self, Volume};

/// The rest after work that failed and would fail the same way now.
const RETRY: Duration = Duration::from_secs(20);

/// In the order of their priority.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumCount,
    strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Resize {
    Remove,
    Reshape,
    Rebalance,
}

/// One that has been asked for, and has not ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnfinishedResize {
    pub task: Resize,
    /// Why it cannot go on, if it cannot.
    pub paused: Option<String>,
}

pub struct Resizer {
    fs: Arc<Fs>,
    repairer: Arc<Repairer>,
    /// Locked during each step, and while a task is begun or cancelled.
    mover: Mutex<Mover>,
    /// Why each task's last step failed, when, and with which version of the roster.
    failures: Mutex<BTreeMap<Resize, (String, Instant, u64)>>,
    /// How often each has been cancelled or superseded, which tells a command how its task has ended.
    cancellations: Mutex<BTreeMap<Resize, u64>>,
    /// How many commands wait for each task. The mount leaves it to them meanwhile.
    commands: [AtomicUsize; Resize::COUNT],
    /// When stripes were last spread as well as they could be, and with which version of the roster.
    respread: Mutex<Option<(Instant, u64)>>,
    meters: [Meter; Resize::COUNT],
}

impl Resize {
    pub fn kind(self) -> TaskKind {
        match self {
            Self::Remove => TaskKind::Remove,
            Self::Reshape => TaskKind::Reshape,
            Self::Rebalance => TaskKind::Rebalance,
        }
    }

    pub fn of(kind: TaskKind) -> Option<Self> {
        Self::iter().find(|task| task.kind() == kind)
    }

    pub fn noun(self) -> &'static str {
        self.kind().noun()
    }

    fn is_pending(self, volume: &Volume) -> Result<bool> {
        Ok(match self {
            Self::Remove => !volume.devices().roster().with_role(Role::Draining).is_empty(),
            Self::Reshape => volume::reshaping(volume)?.is_some(),
            Self::Rebalance => volume.get(&keys::rebalancing())?.is_some(),
        })
    }

    /// Fails if it must wait.
    fn check(self, volume: &Volume) -> Result<(), PoolError> {
        volume.devices().check_write_quorum()?;
        match self {
            Self::Remove => volume::check_drain(volume, &[]),
            Self::Reshape => volume::check_reshape(volume, volume.devices().geometry()),
            Self::Rebalance if !volume.devices().is_complete() => Err(PoolError::DisksAway),
            Self::Rebalance => Ok(()),
        }
    }
}

pub fn unfinished_resizes(volume: &Volume) -> Result<Vec<UnfinishedResize>> {
    let mut all = Vec::new();
    for task in Resize::iter() {
        if task.is_pending(volume)? {
            all.push(UnfinishedResize {
                task,
                paused: task.check(volume).err().map(|why| why.to_string()),
            });
        }
    }
    Ok(all)
}

impl Resizer {
    pub fn new(fs: Arc<Fs>, repairer: Arc<Repairer>) -> Self {
        let (mover, failures, cancellations, commands, respread, meters) = Default::default();
        Self { fs, repairer, mover, failures, cancellations, commands, respread, meters }
    }

    pub fn begin_remove(&self, slots: &[Slot]) -> Result<()> {
        self.change(|volume| volume::begin_drain(volume, slots))
    }

    pub fn begin_reshape(&self, geometry: Geometry) -> Result<()> {
        self.change(|volume| {
            let before = volume.devices().geometry();
            volume::begin_reshape(volume, geometry)?;
            *self.cancellations.lock().entry(Resize::Reshape).or_default() +=
                u64::from(geometry != before);
            Ok(())
        })
    }

    pub fn begin_rebalance(&self) -> Result<()> {
        self.change(|volume| {
            volume::check_may_resize(volume)?;
            // A disk that is new or back may be full of shards that are elsewhere by now.
            Auditor::default().step(volume, &Stop::default())?;
            volume.commit_and_delete()?;
            volume::set_rebalancing(volume, true)
        })
    }

    /// What has been moved or rewritten stays so. Returns whether there was such a task.
    pub fn cancel(&self, task: Resize) -> Result<bool> {
        let is_pending = task.is_pending(self.fs.volume())?;
        self.change(|volume| {
            volume.quorum().check_access()?;
            *self.cancellations.lock().entry(task).or_default() += 1;
            let draining = volume.devices().roster().with_role(Role::Draining);
            match task {
                _ if !is_pending => Ok(()),
                Resize::Remove => volume::set_role(volume, &draining, Role::Active),
                Resize::Reshape => volume::reshaping(volume)?
                    .map_or(Ok(()), |it| volume::cancel_reshape(volume, it)),
                Resize::Rebalance => volume::set_rebalancing(volume, false),
            }
        })?;
        Ok(is_pending)
    }

    /// Between two steps, and with nothing kept of the plans so far.
    fn change(&self, change: impl FnOnce(&Volume) -> Result<(), PoolError>) -> Result<()> {
        let mut mover = self.mover.lock();
        (*mover, *self.failures.lock()) = Default::default();
        self.meters.iter().for_each(Meter::clear);
        Ok(change(self.fs.volume())?)
    }

    pub fn progress(&self) -> impl Iterator<Item = Progress> {
        self.meters.iter().filter_map(Meter::get)
    }

    /// Why the task's last step failed, if it did.
    pub fn failure(&self, task: Resize) -> Option<String> {
        self.failures.lock().get(&task).map(|(why, ..)| why.clone())
    }

    /// Calls `begin`, and works until the task has ended. Fails if it pauses or is cancelled.
    pub fn run(
        &self,
        task: Resize,
        begin: &dyn Fn() -> Result<()>,
        context: TaskContext,
    ) -> Result<()> {
        let cancellations = || self.cancellations.lock().get(&task).copied();
        // Counted early, or the mount would begin the work at its own limit.
        self.commands[task as usize].fetch_add(1, Ordering::SeqCst);
        let work = || {
            begin()?;
            let before = cancellations();
            while task.is_pending(self.fs.volume())? {
                context.stop.check()?;
                let rest = context.throttle.pause().map_or_else(|| self.advance(task, context), Ok);
                context
                    .stop
                    .rest(rest.map_err(|why| PoolError::Paused(task.noun(), why.to_string()))?);
            }
            if cancellations() == before {
                Ok(())
            } else {
                Err(FsError::from(PoolError::Cancelled(task.noun())))
            }
        };
        let result = work();
        self.commands[task as usize].fetch_sub(1, Ordering::SeqCst);
        result
    }

    /// One step of the first task that can go on. Returns how long to rest.
    pub fn step(&self, context: TaskContext) -> Result<Duration> {
        let volume = self.fs.volume();
        if self.repairer.is_repairing(context.throttle) || !volume.is_writable() {
            return Ok(TICK);
        }
        let version = volume.devices().roster().version();
        for UnfinishedResize { task, paused } in unfinished_resizes(volume)? {
            let has_just_failed =
                |(_, at, with): &(_, Instant, u64)| at.elapsed() < RETRY && *with == version;
            let is_left_to_mount = self.commands[task as usize].load(Ordering::SeqCst) == 0;
            let throttle = &context.throttle.for_task(task.kind());
            if is_left_to_mount
                && !throttle.is_paused()
                && paused.is_none()
                && !self.failures.lock().get(&task).is_some_and(has_just_failed)
            {
                return throttle
                    .pause()
                    .map_or_else(|| self.advance(task, TaskContext { throttle, ..context }), Ok);
            }
        }
        let throttle = &context.throttle.for_task(TaskKind::Rebalance);
        if let Some(pause) = throttle.pause() {
            return Ok(pause);
        }
        // Users may have made room for it since.
        let is_fresh = |(at, with): (Instant, u64)| at.elapsed() < RETRY && with == version;
        if volume.devices().is_complete()
            && !self.respread.lock().is_some_and(is_fresh)
            && !Resize::Rebalance.is_pending(volume)?
        {
            let meter = &self.meters[Resize::Rebalance as usize];
            let moved = self.mover.lock().step(
                &self.repairer,
                Goal::Respread,
                meter,
                TaskContext { throttle, ..context },
            );
            if let Ok(Some(rest)) = moved {
                return Ok(rest);
            }
            *self.respread.lock() = Some((Instant::now(), version));
            meter.clear();
            moved?;
        }
        Ok(TICK)
    }

    fn advance(&self, task: Resize, context: TaskContext) -> Result<Duration> {
        let (mut mover, volume, meter) =
            (self.mover.lock(), self.fs.volume(), &self.meters[task as usize]);
        if !task.is_pending(volume)? {
            return Ok(Duration::ZERO);
        }
        task.check(volume).inspect_err(|_| meter.clear())?;
        let mut step = || match task {
            Resize::Remove => match mover.step(&self.repairer, Goal::Drain, meter, context)? {
                Some(rest) => Ok(rest),
                None => {
                    let stuck = planned(volume, Goal::Drain)?;
                    // A stripe that was being sealed may have a shard there for the next pass.
                    let may_go_on =
                        volume::finish_drain(volume)? || planned(volume, Goal::Drain)? != stuck;
                    if may_go_on { Ok(Duration::ZERO) } else { Err(PoolError::Unmovable.into()) }
                }
            },
            Resize::Rebalance => {
                match mover.step(&self.repairer, Goal::Rebalance, meter, context)? {
                    Some(rest) => Ok(rest),
                    None => Ok(volume::set_rebalancing(volume, false).map(|()| Duration::ZERO)?),
                }
            }
            Resize::Reshape => self.reshape(meter, context),
        };
        let result = step();
        let mut failures = self.failures.lock();
        match &result {
            Ok(_) => failures.remove(&task),
            Err(error) => failures.insert(
                task,
                (error.to_string(), Instant::now(), volume.devices().roster().version()),
            ),
        };
        drop(failures);
        if result.is_err() || !task.is_pending(volume)? {
            meter.clear();
        }
        // Whoever waits to begin or cancel a task goes before the next step.
        MutexGuard::unlock_fair(mover);
        result
    }

    fn reshape(&self, meter: &Meter, context: TaskContext) -> Result<Duration> {
        let Some(state) = volume::reshaping(self.fs.volume())? else { return Ok(Duration::ZERO) };
        let amount = |PlacementTotals { stripes, bytes }| Amount { stripes, bytes };
        if state.end.is_some() {
            let (done, total) = (amount(state.done), amount(state.total));
            (context.report)(meter.set(TaskKind::Reshape, done, total.minus(done)));
        }
        reshape_step(&self.fs, state, context)
    }
}
