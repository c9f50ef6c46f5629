//! Recreates lost disks and rebuilds the shards that disks lack, most endangered stripes first.
//!
//! There is no queue. The stripes' records say what is lacking, so progress survives a restart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::audit::Auditor;
use super::pass::{Hopeless, Pass, attachments, backlog};
use super::progress::Tally;
use super::{Amount, Limit, Manner, Meter, Progress, Rebuild, Stop, TICK, Task};
use crate::fs::{Fs, Result};
use crate::meta::MetaError;
use crate::store::Attachment;

/// The rest after work that failed and would fail the same way now.
const RETRY: Duration = Duration::from_secs(20);

pub struct Scrubber {
    fs: Arc<Fs>,
    /// Held while working, so that a requested repair and the background one take turns.
    state: Mutex<State>,
    hopeless: Mutex<Hopeless>,
    repairing: AtomicBool,
    losses: Mutex<Losses>,
    meter: Meter,
    tally: Mutex<Tally>,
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
        let (state, hopeless, repairing, losses, meter, tally) = Default::default();
        Self { fs, state, hopeless, repairing, losses, meter, tally }
    }

    pub fn is_repairing(&self) -> bool {
        self.repairing.load(Ordering::Relaxed)
    }

    fn set_repairing(&self, repairing: bool) {
        if self.repairing.swap(repairing, Ordering::Relaxed) != repairing {
            self.meter.clear();
            *self.tally.lock() = Tally::default();
        }
    }

    /// The rebuild that is under way, if one is.
    pub fn progress(&self) -> Option<(Progress, Rebuild)> {
        Some((self.meter.get()?, self.tally.lock().summary()))
    }

    /// One step of the background repair. Returns how long to rest.
    pub fn step(&self, delay: Duration, limit: Limit, stop: &Stop) -> Result<Duration> {
        let Some(mut state) = self.state.try_lock() else { return Ok(TICK) };
        let (mut result, mut losses) = (Ok(()), self.losses.lock());
        let before = *losses;
        if before == Losses::Recreated {
            *losses = Losses::NothingToDo;
        }
        drop(losses);
        match before {
            Losses::Settling => *state = State::Idle,
            Losses::Recreated => *state = State::Working(Pass::default()),
            Losses::NothingToDo => result = self.advance(&mut state, delay, limit, stop),
        }
        let working = matches!(*state, State::Working(_));
        self.set_repairing(working);
        result?;
        Ok(if working { Duration::ZERO } else { TICK })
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

    fn advance(&self, state: &mut State, delay: Duration, limit: Limit, stop: &Stop) -> Result<()> {
        let meta = &self.fs.meta;
        let has_work = meta.is_writable() && !backlog(meta)?.is_empty();
        match state {
            State::Working(pass) => {
                let manner = Manner { limit, ..Manner::default() };
                if !has_work || !self.work(pass, manner, stop, &mut drop)? {
                    *state = self.conclude(pass)?;
                }
            }
            State::Stuck { .. } if self.is_stuck(state)? => {}
            _ if !has_work => *state = State::Idle,
            State::Idle | State::Stuck { .. } => *state = State::Noticed(Instant::now()),
            State::Noticed(since) if since.elapsed() < delay => {}
            State::Noticed(_) => *state = State::Working(Pass::default()),
        }
        Ok(())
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
    pub fn repair(&self, manner: Manner, stop: &Stop, report: impl FnMut(Progress)) -> Result<()> {
        let meta = &self.fs.meta;
        self.take_turn(|| {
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
    pub fn mend(&self, limit: Limit, stop: &Stop, report: impl FnMut(Progress)) -> Result<()> {
        self.take_turn(|| self.rebuild(Manner { limit, ..Manner::default() }, stop, report))
    }

    fn take_turn(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        self.set_repairing(true);
        let result = work();
        self.set_repairing(false);
        *state = State::Idle;
        result
    }

    fn rebuild(&self, manner: Manner, stop: &Stop, mut report: impl FnMut(Progress)) -> Result<()> {
        let meta = &self.fs.meta;
        let failure = loop {
            let mut pass = Pass::default();
            while !stop.is_set() && self.work(&mut pass, manner, stop, &mut report)? {}
            if pass.repaired == 0 {
                break pass.failure;
            }
        };
        meta.commit().and_then(|()| meta.heal())?;
        failure.map_or(Ok(()), |error| Err(MetaError::from(error).into()))
    }

    /// Returns false once the pass has tried every stripe.
    fn work(
        &self,
        pass: &mut Pass,
        manner: Manner,
        stop: &Stop,
        report: &mut dyn FnMut(Progress),
    ) -> Result<bool> {
        let measure = || {
            let done = self.tally.lock().done;
            self.remaining().map(|left| self.meter.set(Task::Repair, done, left))
        };
        measure()?;
        let tick = || measure().into_iter().for_each(&mut *report);
        let worked =
            pass.work(&self.fs, manner, &mut self.hopeless.lock(), &self.tally, stop, tick)?;
        if worked {
            report(measure()?);
        }
        Ok(worked)
    }
}
