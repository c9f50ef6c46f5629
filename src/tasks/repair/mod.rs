//! Recreates lost disks and rebuilds the shards that disks lack, most endangered stripes first.
//!
//! No list of work is stored. The stripes' records say what is lacking, so progress survives a restart.

mod backlog;
mod pass;
mod queue;

use backlog::{Patience, background_patience, backlog};
pub use backlog::{RepairScope, lazy_wait};
pub use pass::{RepairPass, rescue_stripe};
use pass::{Unrepairable, attachments};

use super::TICK;
use super::audit::audit_all;
use super::context::TaskContext;
use super::progress::{Amount, Meter, Progress, RepairSummary, TaskKind};
use super::throttle::Throttle;
use crate::devices::Attachment;
use crate::devices::placement::Goal;
use crate::fs::{Fs, Result};
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::volume::{Volume, recreate_disks};

/// The rest after work that failed and would fail the same way now.
const RETRY: Duration = Duration::from_secs(20);

pub struct Repairer {
    fs: Arc<Fs>,
    /// What the background repair is doing.
    state: Mutex<RepairState>,
    /// It is locked during each step, so only one repair or move works at a time.
    unrepairable: Mutex<Unrepairable>,
    activity: Mutex<Activity>,
    losses: Mutex<Losses>,
    meter: Meter,
    counters: Mutex<RepairSummary>,
}

/// Who is repairing. The background repair pauses while a command repairs.
#[derive(Clone, Copy, Default)]
struct Activity {
    commands: usize,
    background: bool,
}

impl Activity {
    fn is_any(self) -> bool {
        self.commands > 0 || self.background
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Losses {
    #[default]
    NothingToDo,
    Settling,
    Recreated,
}

#[derive(Default)]
enum RepairState {
    #[default]
    Idle,
    /// Shards found missing may be the start of a deleted disk, so they get the repair delay too.
    Noticed(Instant),
    Working(RepairPass),
    /// The last pass achieved nothing in these circumstances.
    Stuck(Instant, RepairInputs),
}

/// The members, and the number of stripes to repair.
type RepairInputs = (Vec<Attachment>, u64);

impl Repairer {
    pub fn new(fs: Arc<Fs>) -> Self {
        let (state, unrepairable, activity, losses, meter, counters) = Default::default();
        Self { fs, state, unrepairable, activity, losses, meter, counters }
    }

    pub(super) fn volume(&self) -> &Volume {
        self.fs.volume()
    }

    /// Any `throttle` of the pool knows whether the repair is paused.
    pub fn is_repairing(&self, throttle: &Throttle) -> bool {
        !throttle.for_task(TaskKind::Repair).is_paused() && self.activity.lock().is_any()
    }

    fn change_activity(&self, change: impl FnOnce(&mut Activity)) {
        let mut activity = self.activity.lock();
        let before = activity.is_any();
        change(&mut activity);
        if activity.is_any() != before {
            self.meter.clear();
            *self.counters.lock() = RepairSummary::default();
        }
    }

    /// The rebuild that is under way, if one is.
    pub fn progress(&self) -> Option<(Progress, RepairSummary)> {
        Some((self.meter.get()?, self.counters.lock().clone()))
    }

    /// One step of the background repair. Returns how long to rest.
    pub fn step(&self, delay: Duration, task: TaskContext) -> Result<Duration> {
        let mut state = self.state.lock();
        if self.activity.lock().commands > 0 {
            *state = RepairState::Idle;
            return Ok(TICK);
        }
        let (mut rest, mut losses) = (Ok(Duration::ZERO), self.losses.lock());
        let before = *losses;
        if before == Losses::Recreated {
            *losses = Losses::NothingToDo;
        }
        drop(losses);
        match before {
            Losses::Settling => *state = RepairState::Idle,
            Losses::Recreated if self.background_work(task)?.is_none() => {
                *state = RepairState::Idle
            }
            Losses::Recreated => *state = RepairState::Working(RepairPass::default()),
            Losses::NothingToDo => rest = self.advance(&mut state, delay, task),
        }
        let working = matches!(*state, RepairState::Working(_));
        self.change_activity(|activity| activity.background = working);
        rest.map(|rest| if working { rest } else { TICK })
    }

    /// Recreates lost disks when their time has come. Writers and repairs may be waiting for that,
    /// so it needs a thread of its own. Returns how long to rest.
    pub fn handle_losses(&self, delay: Duration) -> Duration {
        let (volume, devices) = (self.fs.volume(), self.fs.volume().devices());
        let wanted = !devices.lost().is_empty() && volume.quorum().check_may_add_members().is_ok();
        {
            let mut losses = self.losses.lock();
            match *losses {
                _ if wanted => *losses = Losses::Settling,
                Losses::Settling => *losses = Losses::NothingToDo,
                Losses::NothingToDo | Losses::Recreated => {}
            }
        }
        // Disks deleted together are to be repaired together, and after `rm -rf` is done.
        if !wanted || devices.losses_steady_for() < delay {
            return TICK;
        }
        let recreated = recreate_disks(volume, &devices.lost());
        *self.losses.lock() = Losses::Recreated;
        recreated
            .inspect_err(|e| log::error!("cannot recreate a lost disk: {e}"))
            .map_or(RETRY, |()| TICK)
    }

    /// Returns how long to rest if it is at work.
    fn advance(
        &self,
        state: &mut RepairState,
        delay: Duration,
        task: TaskContext,
    ) -> Result<Duration> {
        let patience = self.background_work(task)?;
        let has_work = patience.is_some();
        if let (RepairState::Working(pass), Some(patience)) = (&mut *state, patience) {
            pass.set_patience(patience);
        }
        match state {
            RepairState::Working(pass) if !has_work => *state = self.conclude(pass)?,
            RepairState::Working(_) if let Some(pause) = task.throttle.pause() => return Ok(pause),
            RepairState::Working(pass) => match self.work(pass, task)? {
                Some(rest) => return Ok(rest),
                None => *state = self.conclude(pass)?,
            },
            RepairState::Stuck(at, inputs)
                if at.elapsed() < RETRY && *inputs == self.inputs()? => {}
            _ if !has_work => *state = RepairState::Idle,
            RepairState::Idle | RepairState::Stuck(..) => {
                *state = RepairState::Noticed(Instant::now())
            }
            RepairState::Noticed(since) if since.elapsed() < delay => {}
            RepairState::Noticed(_) => *state = RepairState::Working(RepairPass::default()),
        }
        Ok(Duration::ZERO)
    }

    /// `None` if no stripe is to be repaired unasked now.
    fn background_work(&self, task: TaskContext) -> Result<Option<Patience>> {
        let volume = self.fs.volume();
        if !volume.is_writable() || task.throttle.is_paused() {
            return Ok(None);
        }
        let patience = background_patience(volume)?;
        Ok((!backlog(volume, patience)?.is_empty()).then_some(patience))
    }

    fn conclude(&self, pass: &RepairPass) -> Result<RepairState> {
        let volume = self.fs.volume();
        if pass.repaired > 0 {
            // Otherwise a crash now would have all that work done again.
            volume.commit()?;
            log::info!("repaired {} stripes", pass.repaired);
        }
        let inputs = self.inputs()?;
        Ok(match inputs.1 == 0 || pass.repaired > 0 {
            true => RepairState::Idle,
            false => RepairState::Stuck(Instant::now(), inputs),
        })
    }

    fn inputs(&self) -> Result<RepairInputs> {
        Ok((attachments(self.fs.volume()), self.remaining()?.stripes))
    }

    fn remaining(&self) -> Result<Amount> {
        let (volume, is_unasked) = (self.fs.volume(), self.activity.lock().commands == 0);
        let patience = if is_unasked && lazy_wait(volume)?.is_some() {
            Patience::Lazy
        } else {
            Patience::Eager
        };
        Ok(backlog(volume, patience)?.iter().fold(Amount::default(), |sum, (_, more)| sum + *more))
    }

    /// Recreates lost disks, and repairs all that can be repaired, with no delay. Stripes beyond
    /// repair are no error here: the pool's status names their files.
    pub fn repair(&self, scheme: Scheme, task: TaskContext) -> Result<()> {
        let volume = self.fs.volume();
        self.as_command(|| {
            volume.devices().probe_all(volume.devices().timeout());
            volume.devices().available()?;
            let recreated = recreate_disks(volume, &volume.devices().lost());
            if let Err(error) = volume.quorum().check() {
                return Ok(recreated.and(Err(error))?);
            }
            audit_all(volume, task.stop)?;
            *self.unrepairable.lock() = Unrepairable::default();
            let rebuilt = self.rebuild(scheme, task);
            recreated.map_err(Into::into).and(rebuilt)
        })
    }

    /// Rebuilds the shards that online disks are known to lack.
    pub fn rebuild_lacking(&self, task: TaskContext) -> Result<()> {
        self.as_command(|| self.rebuild(Scheme::default(), task))
    }

    fn as_command(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.change_activity(|activity| activity.commands += 1);
        let result = work();
        self.change_activity(|it| *it = Activity { commands: it.commands - 1, background: false });
        result
    }

    fn rebuild(&self, scheme: Scheme, task: TaskContext) -> Result<()> {
        let volume = self.fs.volume();
        let failure = loop {
            let mut pass = RepairPass::new(Goal::Rebuild, scheme);
            while !task.stop.is_set() {
                let Some(rest) = self.work(&mut pass, task)? else { break };
                task.stop.rest(rest);
                task.throttle.wait(task.stop);
            }
            if pass.repaired == 0 {
                break pass.failure;
            }
        };
        volume.commit_and_delete().and_then(|()| volume.restore_redundancy())?;
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    /// See [`RepairPass::work`].
    pub(super) fn take_step(
        &self,
        pass: &mut RepairPass,
        task: TaskContext,
        counters: &Mutex<RepairSummary>,
        tick: impl Fn(),
    ) -> Result<Option<Duration>> {
        pass.work(&self.fs, task, &mut self.unrepairable.lock(), counters, tick)
    }

    /// Returns how long to make way for users, or `None` once the pass has tried every stripe.
    fn work(&self, pass: &mut RepairPass, task: TaskContext) -> Result<Option<Duration>> {
        let measure = || {
            let done = self.counters.lock().done;
            self.remaining().map(|left| self.meter.set(TaskKind::Repair, done, left))
        };
        measure()?;
        let tick = || measure().into_iter().for_each(task.report);
        let worked = self.take_step(pass, task, &self.counters, tick)?;
        if worked.is_some() {
            (task.report)(measure()?);
        }
        Ok(worked)
    }
}
