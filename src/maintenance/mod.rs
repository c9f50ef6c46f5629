//! Background work: watching the disks, committing, sealing, rebuilding and giving space back.

mod audit;
mod compactor;
mod scrubber;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub use scrubber::{Progress, Scrubber};
pub use worker::Stop;

use crate::fs::{Fs, Result};
use crate::meta::Access;

const TICK: Duration = Duration::from_millis(250);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// For work that costs a flush each time.
const SLOW_TICK: Duration = Duration::from_secs(5);
const SLOW_BACKOFF: Duration = Duration::from_secs(300);
const SEALERS: usize = 2;

pub struct Workers {
    fs: Arc<Fs>,
    stop: Stop,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn start(fs: &Arc<Fs>, scrubber: &Arc<Scrubber>) -> io::Result<Self> {
        let mut workers = Self { fs: fs.clone(), stop: Stop::default(), threads: Vec::new() };

        let mut test_write = Every::new(SLOW_TICK);
        workers.add("watcher", SLOW_TICK, move |fs, _| {
            let members = &fs.meta.store.members;
            match fs.meta.is_writable() && test_write.is_due() {
                true => members.survey_writing(PROBE_INTERVAL),
                false => members.survey(PROBE_INTERVAL),
            }
            Ok(PROBE_INTERVAL)
        })?;
        let Access::ReadWrite { repair_delay } = fs.meta.access else { return Ok(workers) };

        let mut flush = Every::new(SLOW_TICK);
        workers.add("committer", SLOW_TICK, move |fs, _| {
            fs.meta.note_suspects()?;
            fs.meta.commit_if_due().and(fs.meta.heal())?;
            if flush.is_due() {
                fs.meta.flush_index()?;
            }
            Ok(TICK)
        })?;
        for _ in 0..SEALERS {
            workers.add("sealer", SLOW_TICK, |fs, _| {
                fs.meta.seal_in_background()?;
                Ok(Duration::ZERO)
            })?;
        }
        workers.add("reclaimer", SLOW_TICK, |fs, stop| {
            fs.meta.delete_freed();
            fs.reclaim(|| stop.is_set()).map(|()| TICK)
        })?;

        let mut quiet_since = Instant::now();
        workers.add("checkpointer", SLOW_BACKOFF, move |fs, _| {
            if !fs.meta.is_quiet() {
                quiet_since = Instant::now();
            }
            fs.meta.checkpoint_if_due(quiet_since.elapsed() >= SLOW_TICK)?;
            Ok(PROBE_INTERVAL)
        })?;
        let mut compactor = compactor::Compactor::default();
        workers.add("compactor", SLOW_BACKOFF, move |fs, stop| compactor.step(fs, stop))?;
        let mut auditor = audit::Auditor::default();
        workers.add("auditor", SLOW_BACKOFF, move |fs, stop| {
            auditor.audit_arrivals(&fs.meta, stop)?;
            Ok(PROBE_INTERVAL)
        })?;
        if let Some(delay) = repair_delay {
            let scrubber = scrubber.clone();
            workers.add("scrubber", SLOW_TICK, move |_, stop| scrubber.step(delay, stop))?;
        }
        Ok(workers)
    }

    fn add(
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
