//! Lets background work make way for users, and keep to a limit.

use std::cell::Cell;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Stop;
use crate::fs::Fs;

/// A shorter time says little.
const LEAST_SAMPLE: Duration = Duration::from_millis(100);
const MAX_REST: Duration = Duration::from_secs(2);

/// Bytes a second, or as many as there can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limit(pub Option<NonZeroU64>);

impl Limit {
    /// Sleeps until work that began at `started` has taken long enough for its `bytes`.
    pub(super) fn hold_back(self, started: Instant, bytes: u64, stop: &Stop) {
        if let Some(rate) = self.0 {
            let due = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            stop.rest(due.saturating_sub(started.elapsed()));
        }
    }

    /// How many of `most` items a step may take, if it is not to come as one long burst.
    pub(super) fn batch(self, item_bytes: usize, most: usize) -> usize {
        let fitting = |rate: NonZeroU64| (rate.get() / item_bytes as u64).clamp(1, most as u64);
        self.0.map_or(most, |rate| fitting(rate) as usize)
    }
}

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

    /// Sleeps `factor` times as long as users were busy.
    pub fn rest(self, fs: &Fs, factor: u32, stop: &Stop) {
        stop.rest((self.busy_time(fs) * factor).min(MAX_REST));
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
        self.batch.get().inspect(|batch| batch.rest(self.fs, self.factor, stop));
        self.batch.set(Some(Watch::start(self.fs)));
        stop.is_set()
    }
}
