//! The scrub: reads all that the pool stores from the media, and has what is wrong mended.
//!
//! It goes through the stripes in order, and keeps its place in the metadata, so it resumes after
//! a restart. The metadata is checked at the end.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::audit::Auditor;
use super::{Amount, Meter, Progress, Scrubber, Stop, Task, Throttle, pass};
use crate::disk::StripeId;
use crate::fs::{Fs, Result};
use crate::meta::{Key, MetaError, Table, View};
use crate::store::stripe_capacity;

const STRIPES_PER_STEP: usize = 4;
/// A periodic scrub rests this many times as long as it works.
const REST_FACTOR: u32 = 4;
const IDLE: Duration = Duration::from_secs(1);

/// What a scrub has found, so far or in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub stripes: u64,
    /// Shard payload that was read and is sound.
    pub bytes: u64,
    /// Shards, labels, stamps, copies of the journal and indexes that were not, and facts on which
    /// the metadata disagreed with itself.
    pub errors: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Verification {
    /// In seconds since 1970: when the last scrub ended, or else when the pool was first mounted.
    pub since: u64,
    pub last: Option<Findings>,
    pub current: Option<Run>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Run {
    requested: bool,
    /// The first stripe that has not been checked.
    next: StripeId,
    pub findings: Findings,
}

impl Verification {
    pub fn load(view: &View) -> Result<Option<Self>, MetaError> {
        view.get(&Key::new(Table::Verification))
    }
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub struct Verifier {
    fs: Arc<Fs>,
    scrubber: Arc<Scrubber>,
    /// Held for each step, so that scrubs take turns at the one run.
    turn: Mutex<()>,
    /// The periodic scrub stands back while there are any.
    commands: AtomicUsize,
    pub meter: Meter,
}

impl Verifier {
    pub fn new(fs: Arc<Fs>, scrubber: Arc<Scrubber>) -> Self {
        Self { fs, scrubber, turn: Mutex::default(), commands: 0.into(), meter: Meter::default() }
    }

    fn update(&self, change: impl FnOnce(&mut Verification)) -> Result<()> {
        self.fs.meta.maintain(|txn| {
            let fresh = Verification { since: now(), ..Verification::default() };
            let mut state = Verification::load(txn)?.unwrap_or(fresh);
            change(&mut state);
            txn.put(Key::new(Table::Verification), &state);
            Ok(())
        })
    }

    /// One step of the periodic scrub, which starts `interval` after the last one ended. Returns
    /// how long to rest.
    pub fn step(&self, interval: Duration, throttle: &Throttle, stop: &Stop) -> Result<Duration> {
        if let Some(pause) = throttle.pause() {
            return Ok(pause);
        }
        let (meta, started) = (&self.fs.meta, Instant::now());
        let is_alone = self.commands.load(Ordering::SeqCst) == 0 && !self.scrubber.is_repairing();
        let may_work = is_alone && meta.is_writable();
        let Some(_turn) = self.turn.try_lock().filter(|_| may_work) else { return Ok(IDLE) };
        let run = match meta.read(Verification::load)? {
            Some(Verification { current: Some(run), .. }) => {
                log::debug!("scrubbing from stripe {} on", run.next);
                run
            }
            // A clock that was once far ahead must not put it off for years.
            Some(state) if now().abs_diff(state.since) >= interval.as_secs() => Run::default(),
            Some(_) => return Ok(IDLE),
            None => return self.update(|_| ()).map(|()| IDLE),
        };
        match self.check_stripes(run, throttle, stop)? {
            Some(_) => Ok(started.elapsed() * REST_FACTOR),
            None => self.finish(run, stop).map(|()| IDLE),
        }
    }

    /// Scrubs with no rests, and calls `mend` whenever there may be something to repair. It goes on
    /// with a scrub that was asked for before, and otherwise starts anew.
    pub fn scrub(
        &self,
        throttle: &Throttle,
        stop: &Stop,
        mut report: impl FnMut(Progress),
        mut mend: impl FnMut(&mut dyn FnMut(Progress)),
    ) -> Result<()> {
        self.commands.fetch_add(1, Ordering::SeqCst);
        mend(&mut report);
        let result = self.run_to_end(throttle, stop, &mut report, || mend(&mut |_| ()));
        self.commands.fetch_sub(1, Ordering::SeqCst);
        result.map(|()| mend(&mut report))
    }

    fn run_to_end(
        &self,
        throttle: &Throttle,
        stop: &Stop,
        mut report: impl FnMut(Progress),
        mut mend: impl FnMut(),
    ) -> Result<()> {
        let mut fresh = Some(Run { requested: true, ..Run::default() });
        self.meter.clear();
        loop {
            let turn = self.turn.lock();
            let current = self.fs.meta.read(Verification::load)?.and_then(|state| state.current);
            // With neither, another command has finished it.
            let Some(run) = current.filter(|run| run.requested).or(fresh.take()) else {
                return Ok(());
            };
            let Some(further) = self.check_stripes(run, throttle, stop)? else {
                return self.finish(run, stop);
            };
            drop(turn);
            self.meter.get().into_iter().for_each(&mut report);
            if further.findings.errors > run.findings.errors {
                mend();
            }
            throttle.wait(stop);
        }
    }

    fn measure(&self, Findings { stripes, bytes, .. }: Findings) -> Result<()> {
        let (meta, done) = (&self.fs.meta, Amount { stripes, bytes });
        let (held, disks) = (meta.per_disk()?, meta.store.geometry.n() as u64);
        let all = Amount { stripes: held.stripes, bytes: held.bytes * disks };
        self.meter.set(Task::Scrub, done, all.less(done));
        Ok(())
    }

    /// Checks the next few stripes, unless there are none. Returns the run as it is then.
    fn check_stripes(&self, mut run: Run, throttle: &Throttle, stop: &Stop) -> Result<Option<Run>> {
        let (meta, started, before) = (&self.fs.meta, Instant::now(), run.findings);
        self.measure(before)?;
        let count = throttle.batch(2 * stripe_capacity(meta.store.geometry), STRIPES_PER_STEP);
        // Pinned at once, or a stripe that is freed meanwhile would seem to have lost its shards.
        let stripes = meta.read(|view| {
            let records = view.stripes_from(run.next, count)?.into_iter();
            Ok::<Vec<_>, MetaError>(records.map(|(id, r)| (meta.store.pins.pin(id), r)).collect())
        })?;
        if stripes.is_empty() {
            return Ok(None);
        }
        for (pin, record) in stripes {
            stop.check()?;
            let verified = meta.store.verify(pin.id, &record).map_err(MetaError::from)?;
            if verified.wrong_parity {
                log::error!("stripe {} has parity that does not match its data", pin.id);
                pass::rescue(&self.fs, pin.id, stop)?;
            }
            run.next = pin.id.next();
            run.findings.stripes += 1;
            run.findings.bytes += verified.bytes;
            run.findings.errors += verified.bad_shards + u64::from(verified.wrong_parity);
        }
        meta.write_off_suspects()?;
        self.update(|state| state.current = Some(run))?;
        throttle.charge(started, run.findings.bytes - before.bytes);
        self.measure(run.findings).map(|()| Some(run))
    }

    fn finish(&self, Run { mut findings, .. }: Run, stop: &Stop) -> Result<()> {
        let meta = &self.fs.meta;
        findings.errors += meta.check_papers()? + meta.check_journal()?;
        findings.errors += meta.check_index(|| stop.is_set())?;
        findings.errors += self.fs.check(|| stop.is_set())?;
        Auditor::default().audit_arrivals(meta, stop)?;
        meta.write_off_suspects()?;
        let Findings { stripes, errors, .. } = findings;
        log::info!("scrubbed {stripes} stripes and the metadata, and found {errors} errors");
        self.meter.clear();
        self.update(|state| {
            *state = Verification { since: now(), last: Some(findings), current: None }
        })
    }
}
