//! The scrub: reads all that the pool stores from the media, and has what is wrong repaired.
//!
//! It goes through the stripes in order, and keeps its place in the metadata, so it resumes after a
//! restart. The metadata is checked at the end.

use super::audit::audit_all;
use super::context::TaskContext;
use super::progress::{Amount, Meter, TaskKind};
use super::repair::{Repairer, rescue_stripe};
use super::runner::Stop;
use crate::format::{PlacementTotals, ScrubRun, ScrubState, ScrubTotals, keys};
use crate::fs::{Fs, Result, check_metadata};
use crate::prelude::*;
use crate::stripes::{Stripe, stripe_capacity, verify_stripe};
use crate::sys::unix_time;
use crate::volume::{StripeTable, verify_index, verify_journal, verify_superblocks};

const STRIPES_PER_STEP: usize = 4;
/// A periodic scrub rests this many times as long as it works.
const REST_FACTOR: u32 = 4;
const IDLE: Duration = Duration::from_secs(1);

pub struct Scrubber {
    fs: Arc<Fs>,
    repairer: Arc<Repairer>,
    /// Held for each step, so that scrubs take turns at the one run.
    running: Mutex<()>,
    /// How many commands are scrubbing. The periodic scrub pauses meanwhile.
    commands: AtomicUsize,
    pub meter: Meter,
}

impl Scrubber {
    pub fn new(fs: Arc<Fs>, repairer: Arc<Repairer>) -> Self {
        let (running, commands, meter) = Default::default();
        Self { fs, repairer, running, commands, meter }
    }

    fn update(&self, change: impl FnOnce(&mut ScrubState)) -> Result<()> {
        self.fs.volume().update(|txn| {
            let fresh = ScrubState { since: unix_time(), ..ScrubState::default() };
            let mut state = txn.get(&keys::scrub_state())?.unwrap_or(fresh);
            change(&mut state);
            txn.put(keys::scrub_state(), &state);
            Ok(())
        })
    }

    /// One step of the periodic scrub, which starts `interval` after the last one ended. Returns
    /// how long to rest.
    pub fn step(&self, interval: Duration, task: TaskContext) -> Result<Duration> {
        if let Some(pause) = task.throttle.pause() {
            return Ok(pause);
        }
        let (volume, started) = (self.fs.volume(), Instant::now());
        let is_alone =
            self.commands.load(Ordering::SeqCst) == 0 && !self.repairer.is_repairing(task.throttle);
        let may_work = is_alone && volume.is_writable();
        let Some(_running) = self.running.try_lock().filter(|_| may_work) else { return Ok(IDLE) };
        let run = match volume.get(&keys::scrub_state())? {
            Some(ScrubState { current: Some(run), .. }) => {
                log::debug!("scrubbing from stripe {} on", run.next);
                run
            }
            // A clock that was once far ahead must not put it off for years.
            Some(state)
                if [state.since, state.cancelled]
                    .iter()
                    .all(|&at| unix_time().abs_diff(at) >= interval.as_secs()) =>
            {
                ScrubRun::default()
            }
            Some(_) => return Ok(IDLE),
            None => return self.update(|_| ()).map(|()| IDLE),
        };
        match self.check_stripes(run, task)? {
            Some(_) => Ok(started.elapsed() * REST_FACTOR),
            None => self.finish(run, task.stop).map(|()| IDLE),
        }
    }

    /// Scrubs with no rests, and repairs what it finds at the rate of `repairs`. It goes on with a
    /// scrub that was asked for before, and otherwise starts anew.
    pub fn scrub(&self, task: TaskContext, repairs: TaskContext) -> Result<()> {
        self.commands.fetch_add(1, Ordering::SeqCst);
        self.repair(repairs);
        let result = self.run_to_end(task, TaskContext::new(repairs.throttle, repairs.stop));
        self.commands.fetch_sub(1, Ordering::SeqCst);
        result.map(|()| self.repair(repairs))
    }

    /// Forgets the scrub that has begun, and returns whether there was one.
    pub fn cancel(&self) -> Result<bool> {
        let (_running, mut had_begun) = (self.running.lock(), self.meter.get().is_some());
        self.update(|state| {
            had_begun |= state.current.take().is_some();
            state.cancelled = if had_begun { unix_time() } else { state.cancelled };
        })?;
        self.meter.clear();
        Ok(self.fs.volume().commit().map(|()| had_begun)?)
    }

    /// What cannot be repaired does not end a scrub. The status afterwards shows it.
    fn repair(&self, task: TaskContext) {
        if self.fs.volume().is_writable()
            && !task.throttle.is_paused()
            && let Err(error) = self.repairer.rebuild_lacking(task)
        {
            log::warn!("cannot repair all that the scrub has found: {error}");
        }
    }

    fn run_to_end(&self, task: TaskContext, repairs: TaskContext) -> Result<()> {
        let mut fresh = Some(ScrubRun { requested: true, ..ScrubRun::default() });
        self.meter.clear();
        loop {
            let running = self.running.lock();
            task.stop.check()?;
            let current =
                self.fs.volume().get(&keys::scrub_state())?.and_then(|state| state.current);
            // With neither, another command has finished it.
            let Some(run) = current.filter(|it| it.requested).or(fresh.take()) else {
                return Ok(());
            };
            let Some(further) = self.check_stripes(run, task)? else {
                return self.finish(run, task.stop);
            };
            drop(running);
            self.meter.get().into_iter().for_each(task.report);
            if further.totals.errors > run.totals.errors {
                self.repair(repairs);
            }
            task.throttle.wait(task.stop);
        }
    }

    fn measure(&self, ScrubTotals { stripes, bytes, .. }: ScrubTotals) -> Result<()> {
        let (volume, done) = (self.fs.volume(), Amount { stripes, bytes });
        let mut all = Amount::default();
        for (placement, PlacementTotals { stripes, bytes }) in
            volume.stripe_table(|table| table.placements())?
        {
            all += Amount {
                stripes,
                bytes: placement.shard_bytes(bytes) * placement.holders().len() as u64,
            };
        }
        self.meter.set(TaskKind::Scrub, done, all.minus(done));
        Ok(())
    }

    /// Checks the next few stripes, unless there are none. Returns the run as it is then.
    fn check_stripes(&self, mut run: ScrubRun, task: TaskContext) -> Result<Option<ScrubRun>> {
        let TaskContext { throttle, stop, .. } = task;
        let (volume, before) = (self.fs.volume(), run.totals);
        let step = throttle.begin_step(self.fs.load());
        self.measure(before)?;
        let count =
            throttle.batch(2 * stripe_capacity(volume.devices().geometry()), STRIPES_PER_STEP);
        // Pinned at once, or a stripe that is freed meanwhile would seem to have lost its shards.
        let stripes = volume.read(|view| {
            let pin = |(id, record)| (volume.stripes().pins().pin(id), record);
            StripeTable::of(view)
                .page(run.next, count)
                .map(|it| it.into_iter().map(pin).collect_vec())
        })?;
        if stripes.is_empty() {
            return Ok(None);
        }
        for (pin, record) in stripes {
            stop.check()?;
            let verified = verify_stripe(volume.stripes(), Stripe { id: pin.id, record: &record })?;
            if verified.wrong_parity {
                log::error!("stripe {} has parity that does not match its data", pin.id);
                rescue_stripe(&self.fs, pin.id, stop)?;
            }
            run.next = pin.id.next();
            run.totals.stripes += 1;
            run.totals.bytes += verified.bytes;
            run.totals.errors +=
                verified.bad_shards + u64::from(verified.wrong_parity || verified.is_forged);
        }
        volume.record_faults()?;
        self.update(|state| state.current = Some(run))?;
        step.charge(run.totals.bytes - before.bytes);
        self.measure(run.totals).map(|()| Some(run))
    }

    fn finish(&self, ScrubRun { mut totals, .. }: ScrubRun, stop: &Stop) -> Result<()> {
        let volume = self.fs.volume();
        totals.errors += verify_superblocks(volume)? + verify_journal(volume)?;
        totals.errors += verify_index(volume, || stop.is_set())?;
        totals.errors += check_metadata(volume, || stop.is_set())?;
        audit_all(volume, stop)?;
        volume.record_faults()?;
        let ScrubTotals { stripes, errors, .. } = totals;
        log::info!("scrubbed {stripes} stripes and the metadata, and found {errors} errors");
        self.meter.clear();
        self.update(|state| {
            *state =
                ScrubState { since: unix_time(), last: Some(totals), current: None, cancelled: 0 }
        })
    }
}
