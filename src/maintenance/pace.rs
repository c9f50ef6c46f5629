//! Lets background work make way for users.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Stop;
use crate::fs::Fs;

/// A shorter time says little.
const LEAST_SAMPLE: Duration = Duration::from_millis(100);
const MAX_REST: Duration = Duration::from_secs(2);

/// The time from some moment on, and how much of it users have had.
#[derive(Clone, Copy)]
pub struct Watch {
    started: Instant,
    busy_before: Duration,
}

impl Watch {
    pub fn start(fs: &Fs) -> Self {
        Self { started: Instant::now(), busy_before: fs.load.busy_time() }
    }

    fn busy_time(self, fs: &Fs) -> Duration {
        fs.load.busy_time().saturating_sub(self.busy_before).min(self.started.elapsed())
    }

    /// `factor` times as long as users were busy.
    pub fn rest_owed(self, fs: &Fs, factor: u32) -> Duration {
        (self.busy_time(fs) * factor).min(MAX_REST)
    }

    /// Whether users have had more than a quarter of it.
    pub fn was_busy(self, fs: &Fs) -> bool {
        self.busy_time(fs) > self.started.elapsed().max(LEAST_SAMPLE) / 4
    }
}

/// Says whether users have been busy lately, however often it is asked.
pub struct Gauge {
    watch: Cell<Watch>,
    was_busy: Cell<bool>,
}

impl Gauge {
    pub fn new(fs: &Fs) -> Self {
        Self { watch: Watch::start(fs).into(), was_busy: false.into() }
    }

    pub fn is_busy(&self, fs: &Fs) -> bool {
        if self.watch.get().started.elapsed() >= LEAST_SAMPLE {
            self.was_busy.set(self.watch.replace(Watch::start(fs)).was_busy(fs));
        }
        self.was_busy.get()
    }
}

/// For work that asks between its batches whether to stop.
pub struct Pacer<'a> {
    fs: &'a Fs,
    factor: u32,
    batch: Cell<Option<Watch>>,
}

impl<'a> Pacer<'a> {
    pub fn new(fs: &'a Fs, factor: u32) -> Self {
        Self { fs, factor, batch: None.into() }
    }

    /// Rests for the batch that has just ended, and says whether to stop.
    pub fn rest(&self, stop: &Stop) -> bool {
        self.batch.get().inspect(|batch| stop.rest(batch.rest_owed(self.fs, self.factor)));
        self.batch.set(Some(Watch::start(self.fs)));
        stop.is_set()
    }
}
