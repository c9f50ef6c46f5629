//! Background work: watching the disks, committing, sealing, rebuilding, scrubbing and giving
//! space back.

mod audit;
mod compactor;
mod copier;
mod pace;
mod pass;
mod progress;
mod scrubber;
mod throttle;
mod verifier;
mod window;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub use copier::Copier;
use pace::Pacer;
pub use pass::Manner;
pub use progress::{Amount, Meter, Progress, Rebuild, Task};
pub use scrubber::Scrubber;
pub use throttle::{IsWaiting, Limit, Throttle};
pub use verifier::{Findings, Verification, Verifier};
pub use worker::Stop;

use crate::disk::Buffer;
use crate::fs::{Fs, Result};
use crate::meta::{Access, Urgency};

const TICK: Duration = Duration::from_millis(250);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// For work that costs a flush each time.
const SLOW_TICK: Duration = Duration::from_secs(5);
const SLOW_BACKOFF: Duration = Duration::from_secs(300);
/// Each spends most of its time waiting for flushes.
const SEALERS: usize = 4;
const RECLAIM_REST_FACTOR: u32 = 7;
/// An idle pool does not touch its journal, so it would not notice a copy going.
const JOURNAL_CHECK: Duration = Duration::from_secs(60);

/// What an open pool does unasked.
#[derive(Clone, Default)]
pub struct Routine {
    /// On what is rebuilt or copied.
    pub repair_throttle: Throttle,
    /// With none, there is no periodic scrub.
    pub scrub_interval: Option<Duration>,
    pub scrub_throttle: Throttle,
}

pub struct Workers {
    fs: Arc<Fs>,
    stop: Stop,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn start(
        fs: &Arc<Fs>,
        scrubber: &Arc<Scrubber>,
        verifier: &Arc<Verifier>,
        Routine { repair_throttle, scrub_interval, scrub_throttle }: Routine,
    ) -> io::Result<Self> {
        let mut workers = Self { fs: fs.clone(), stop: Stop::default(), threads: Vec::new() };

        let (mut test_write, mut was_slow) = (Every::new(SLOW_TICK), false);
        workers.add("watcher", SLOW_TICK, move |fs, _| {
            let members = &fs.meta.store.members;
            // Disks hang together, and a client should not have to wait for each in turn.
            let is_slow = members.roster().iter().any(|member| member.is_slow());
            let turned_slow = !std::mem::replace(&mut was_slow, is_slow) && is_slow;
            match (test_write.is_due() || turned_slow) && fs.meta.is_writable() {
                true => members.survey_writing(PROBE_INTERVAL),
                false => members.survey(PROBE_INTERVAL),
            }
            Ok(PROBE_INTERVAL)
        })?;
        let mut flush = Every::new(SLOW_TICK);
        workers.add("indexer", SLOW_BACKOFF, move |fs, _| {
            if flush.is_due() {
                Buffer::release_spares();
                fs.meta.flush_index()?;
            }
            fs.meta.tend_index()?;
            Ok(TICK)
        })?;
        let Access::ReadWrite { repair_delay } = fs.meta.access else { return Ok(workers) };

        workers.add("committer", SLOW_TICK, move |fs, _| {
            fs.meta.note_suspects()?;
            fs.meta.commit_if_due().and(fs.meta.heal_journal())?;
            Ok(TICK)
        })?;
        let (mut restamp, mut check) = (Every::new(SLOW_TICK), Every::new(JOURNAL_CHECK));
        workers.add("stamper", SLOW_TICK, move |fs, _| {
            let meta = &fs.meta;
            meta.tidy_arrivals();
            if restamp.is_due() {
                meta.restamp_if_behind();
                if meta.is_writable() && meta.is_quiet() {
                    meta.store.settle_reserves();
                    check.is_due().then(|| meta.check_journal()).transpose()?;
                }
            }
            Ok(PROBE_INTERVAL)
        })?;
        for _ in 0..SEALERS {
            workers.add("sealer", SLOW_TICK, |fs, _| {
                fs.meta.seal_in_background()?;
                Ok(Duration::ZERO)
            })?;
        }
        workers.add("reclaimer", SLOW_TICK, |fs, stop| {
            fs.meta.delete_freed();
            // Each batch locks users out, and a scattered file takes thousands.
            let pacer = Pacer::new(fs, RECLAIM_REST_FACTOR);
            fs.reclaim(|| pacer.rest(stop)).map(|()| TICK)
        })?;

        let mut quiet_since = Instant::now();
        workers.add("checkpointer", SLOW_BACKOFF, move |fs, _| {
            if !fs.meta.is_quiet() {
                quiet_since = Instant::now();
            }
            let quiet = quiet_since.elapsed() >= SLOW_TICK;
            fs.meta.checkpoint_if(if quiet { Urgency::WhenQuiet } else { Urgency::Due })?;
            Ok(PROBE_INTERVAL)
        })?;
        let mut compactor = compactor::Compactor::new(fs);
        workers.add("compactor", SLOW_BACKOFF, move |fs, stop| compactor.step(fs, stop))?;
        let mut auditor = audit::Auditor::default();
        workers.add("auditor", SLOW_BACKOFF, move |fs, stop| {
            auditor.audit_arrivals(&fs.meta, stop)?;
            Ok(PROBE_INTERVAL)
        })?;
        if let Some(delay) = repair_delay {
            let (recreator, scrubber) = (scrubber.clone(), scrubber.clone());
            workers.add("recreator", SLOW_TICK, move |_, _| Ok(recreator.handle_losses(delay)))?;
            workers.add("scrubber", SLOW_TICK, move |_, stop| {
                scrubber.step(delay, &repair_throttle, stop)
            })?;
        }
        if let Some(interval) = scrub_interval {
            let verifier = verifier.clone();
            workers.add("verifier", SLOW_BACKOFF, move |_, stop| {
                verifier.step(interval, &scrub_throttle, stop)
            })?;
        }
        Ok(workers)
    }

    /// Runs `step` over and over. It returns how long to rest.
    pub fn add(
        &mut self,
        name: &'static str,
        max_backoff: Duration,
        mut step: impl FnMut(&Fs, &Stop) -> Result<Duration> + Send + 'static,
    ) -> io::Result<()> {
        let fs = self.fs.clone();
        self.threads
            .push(worker::spawn(name, max_backoff, &self.stop, move |stop| step(&fs, stop))?);
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.set();
        self.fs.meta.wake_sealers();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

struct Every {
    period: Duration,
    last: Instant,
}

impl Every {
    fn new(period: Duration) -> Self {
        Self { period, last: Instant::now() }
    }

    fn is_due(&mut self) -> bool {
        let due = self.last.elapsed() >= self.period;
        if due {
            self.last = Instant::now();
        }
        due
    }
}
