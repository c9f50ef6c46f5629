//! Recreates lost disks and rebuilds the shards that disks lack, most endangered stripes first.
//!
//! There is no queue. The stripes' records say what is lacking, so progress survives a restart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::audit::Auditor;
use super::pass::{Hopeless, Pass, attachments, backlog};
use super::progress::Tally;
use super::{Amount, Manner, Meter, Progress, Rebuild, Stop, TICK, Task, Throttle};
use crate::fs::{Fs, Result};
use crate::meta::MetaError;
use crate::store::Attachment;

/// The rest after work that failed and would fail the same way now.
const RETRY: Duration = Duration::from_secs(20);

pub struct Scrubber {
    fs: Arc<Fs>,
    /// Of the background repair.
    state: Mutex<State>,
    /// Held for each step, so that repairs take turns.
    hopeless: Mutex<Hopeless>,
    activity: Mutex<Activity>,
    losses: Mutex<Losses>,
    meter: Meter,
    tally: Mutex<Tally>,
}

/// Who is repairing. The background repair stands back for commands.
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
enum State {
    #[default]
    Idle,
    /// Shards found missing may be the start of a deleted disk, so they get the repair delay too.
    Noticed(Instant),
    Working(Pass),
    /// The last pass achieved nothing in these circumstances.
    Stuck {
        since: Instant,
        circumstances: Circumstances,
    },
}

/// The members, and the number of stripes to repair.
type Circumstances = (Vec<Attachment>, u64);

impl Scrubber {
    pub fn new(fs: Arc<Fs>) -> Self {
        let (state, hopeless, activity, losses, meter, tally) = Default::default();
        Self { fs, state, hopeless, activity, losses, meter, tally }
    }

    pub fn is_repairing(&self) -> bool {
        self.activity.lock().is_any()
    }

    fn change_activity(&self, change: impl FnOnce(&mut Activity)) {
        let mut activity = self.activity.lock();
        let before = activity.is_any();
        change(&mut activity);
        if activity.is_any() != before {
            self.meter.clear();
            *self.tally.lock() = Tally::default();
        }
    }

    /// The rebuild that is under way, if one is.
    pub fn progress(&self) -> Option<(Progress, Rebuild)> {
        Some((self.meter.get()?, self.tally.lock().summary()))
    }

    /// One step of the background repair. Returns how long to rest.
    pub fn step(&self, delay: Duration, throttle: &Throttle, stop: &Stop) -> Result<Duration> {
        let mut state = self.state.lock();
        if self.activity.lock().commands > 0 {
            *state = State::Idle;
            return Ok(TICK);
        }
        let (mut rest, mut losses) = (Ok(Duration::ZERO), self.losses.lock());
        let before = *losses;
        if before == Losses::Recreated {
            *losses = Losses::NothingToDo;
        }
        drop(losses);
        match before {
            Losses::Settling => *state = State::Idle,
            Losses::Recreated => *state = State::Working(Pass::default()),
            Losses::NothingToDo => rest = self.advance(&mut state, delay, throttle, stop),
        }
        let working = matches!(*state, State::Working(_));
        self.change_activity(|activity| activity.background = working);
        rest.map(|rest| if working { rest } else { TICK })
    }

    /// Recreates lost disks when their time has come. Writers and repairs may be waiting for that,
    /// so it needs a thread of its own. Returns how long to rest.
    pub fn handle_losses(&self, delay: Duration) -> Duration {
        let (meta, members) = (&self.fs.meta, &self.fs.meta.store.members);
        let wanted = !members.lost().is_empty() && meta.may_recreate();
        {
            let mut losses = self.losses.lock();
            match *losses {
                _ if wanted => *losses = Losses::Settling,
                Losses::Settling => *losses = Losses::NothingToDo,
                Losses::NothingToDo | Losses::Recreated => {}
            }
        }
        // Disks deleted together are to be repaired together, and after `rm -rf` is done.
        if !wanted || members.losses_steady_for() < delay {
            return TICK;
        }
        let recreated = meta.recreate_lost();
        *self.losses.lock() = Losses::Recreated;
        recreated
            .inspect_err(|e| log::error!("cannot recreate a lost disk: {e}"))
            .map_or(RETRY, |()| TICK)
    }

    /// Returns how long to rest if it is at work.
    fn advance(
        &self,
        state: &mut State,
        delay: Duration,
        throttle: &Throttle,
        stop: &Stop,
    ) -> Result<Duration> {
        let meta = &self.fs.meta;
        let has_work = meta.is_writable() && !backlog(meta)?.is_empty();
        match state {
            State::Working(pass) if !has_work => *state = self.conclude(pass)?,
            State::Working(_) if let Some(pause) = throttle.pause() => return Ok(pause),
            State::Working(pass) => {
                let manner = Manner { throttle: throttle.clone(), ..Manner::default() };
                match self.work(pass, &manner, stop, &mut drop)? {
                    Some(rest) => return Ok(rest),
                    None => *state = self.conclude(pass)?,
                }
            }
            State::Stuck { .. } if self.is_stuck(state)? => {}
            _ if !has_work => *state = State::Idle,
            State::Idle | State::Stuck { .. } => *state = State::Noticed(Instant::now()),
            State::Noticed(since) if since.elapsed() < delay => {}
            State::Noticed(_) => *state = State::Working(Pass::default()),
        }
        Ok(Duration::ZERO)
    }

    fn conclude(&self, pass: &Pass) -> Result<State> {
        let meta = &self.fs.meta;
        if pass.repaired > 0 {
            // Otherwise a crash now would have all that work done again.
            meta.commit()?;
            log::info!("repaired {} stripes", pass.repaired);
        }
        let circumstances = self.circumstances()?;
        Ok(match circumstances.1 == 0 || pass.repaired > 0 {
            true => State::Idle,
            false => State::Stuck { since: Instant::now(), circumstances },
        })
    }

    fn is_stuck(&self, state: &State) -> Result<bool> {
        let State::Stuck { since, circumstances } = state else { return Ok(false) };
        Ok(since.elapsed() < RETRY && *circumstances == self.circumstances()?)
    }

    fn circumstances(&self) -> Result<Circumstances> {
        Ok((attachments(&self.fs.meta), self.remaining()?.stripes))
    }

    /// Stripes that a disk which is online lacks its shard of.
    fn remaining(&self) -> Result<Amount> {
        Ok(backlog(&self.fs.meta)?.iter().fold(Amount::default(), |sum, (_, more)| sum + *more))
    }

    /// Recreates lost disks, and repairs all that can be repaired, with no delay. Stripes beyond
    /// repair are no error here: the pool's status names their files.
    pub fn repair(&self, manner: &Manner, stop: &Stop, report: impl FnMut(Progress)) -> Result<()> {
        let meta = &self.fs.meta;
        self.as_command(|| {
            meta.store.members.survey(meta.store.deadline());
            meta.store.available().map_err(MetaError::from)?;
            let recreated = meta.recreate_lost();
            if let Err(error) = meta.check_quorum() {
                return Ok(recreated.and(Err(error))?);
            }
            Auditor::default().audit_arrivals(meta, stop)?;
            *self.hopeless.lock() = Hopeless::default();
            let rebuilt = self.rebuild(manner, stop, report);
            recreated.map_err(Into::into).and(rebuilt)
        })
    }

    /// Rebuilds the shards that online disks are known to lack.
    pub fn mend(&self, manner: &Manner, stop: &Stop, report: impl FnMut(Progress)) -> Result<()> {
        self.as_command(|| self.rebuild(manner, stop, report))
    }

    fn as_command(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.change_activity(|activity| activity.commands += 1);
        let result = work();
        self.change_activity(|it| *it = Activity { commands: it.commands - 1, background: false });
        result
    }

    fn rebuild(
        &self,
        manner: &Manner,
        stop: &Stop,
        mut report: impl FnMut(Progress),
    ) -> Result<()> {
        let meta = &self.fs.meta;
        let failure = loop {
            let mut pass = Pass::default();
            while !stop.is_set() {
                let Some(rest) = self.work(&mut pass, manner, stop, &mut report)? else { break };
                stop.rest(rest);
                manner.throttle.wait(stop);
            }
            if pass.repaired == 0 {
                break pass.failure;
            }
        };
        meta.commit().and_then(|()| meta.heal())?;
        failure.map_or(Ok(()), |error| Err(MetaError::from(error).into()))
    }

    /// Returns how long to make way for users, or `None` once the pass has tried every stripe.
    fn work(
        &self,
        pass: &mut Pass,
        manner: &Manner,
        stop: &Stop,
        report: &mut dyn FnMut(Progress),
    ) -> Result<Option<Duration>> {
        let measure = || {
            let done = self.tally.lock().done;
            self.remaining().map(|left| self.meter.set(Task::Repair, done, left))
        };
        measure()?;
        let tick = || measure().into_iter().for_each(&mut *report);
        let worked =
            pass.work(&self.fs, manner, &mut self.hopeless.lock(), &self.tally, stop, tick)?;
        if worked.is_some() {
            report(measure()?);
        }
        Ok(worked)
    }
}
