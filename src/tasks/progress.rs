//! How far long work has come, how fast it goes, and what a rebuild has moved.

use derive_more::{Add, AddAssign};

use crate::code::Code;
use crate::format::{Baselines, Traffic};
use crate::prelude::*;
use crate::stripes::{Flow, RepairOutcome};

/// The speed is taken over this many samples.
const SAMPLES: usize = 20;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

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
    strum::EnumIter,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
pub enum TaskKind {
    Repair,
    Copy,
    Scrub,
    Recover,
    Remove,
    Rebalance,
    Reshape,
}

impl TaskKind {
    pub fn noun(self) -> &'static str {
        if self == Self::Remove { "removal" } else { self.into() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Add, AddAssign)]
pub struct Amount {
    pub stripes: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub task: TaskKind,
    pub done: Amount,
    pub total: Amount,
    pub percent: u8,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

impl Amount {
    /// What is left of this estimate of the whole. The count of stripes is the more exact.
    pub(super) fn minus(self, done: Self) -> Self {
        match self.stripes.saturating_sub(done.stripes) {
            0 => Self::default(),
            stripes => Self { stripes, bytes: self.bytes.saturating_sub(done.bytes) },
        }
    }
}

/// One kind of work, as others see it while it runs.
#[derive(Default)]
pub struct Meter(Mutex<Option<Reading>>);

struct Reading {
    progress: Progress,
    samples: VecDeque<(Instant, u64)>,
}

impl Meter {
    pub fn set(&self, task: TaskKind, done: Amount, left: Amount) -> Progress {
        let mut reading = self.0.lock();
        let mut samples = reading
            .take()
            .filter(|reading| reading.progress.task == task)
            .map(|reading| reading.samples)
            .unwrap_or_default();
        if samples.back().is_none_or(|(at, _)| at.elapsed() >= SAMPLE_INTERVAL) {
            samples.push_back((Instant::now(), done.bytes));
            samples.drain(..samples.len().saturating_sub(SAMPLES));
        }
        let ((since, before), total) = (samples[0], done + left);
        let speed = done.bytes.saturating_sub(before) as f64 / since.elapsed().as_secs_f64();
        let bytes_per_second = if speed.is_finite() { speed as u64 } else { 0 };
        let percent = match left == Amount::default() {
            true => 100,
            false => (done.bytes as f64 * 100.0 / total.bytes.max(1) as f64).min(99.0) as u8,
        };
        let seconds_left = (bytes_per_second > 0).then(|| left.bytes.div_ceil(bytes_per_second));
        let progress = Progress { task, done, total, percent, bytes_per_second, seconds_left };
        *reading = Some(Reading { progress, samples });
        progress
    }

    pub fn clear(&self) {
        self.0.lock().take();
    }

    pub fn get(&self) -> Option<Progress> {
        self.0.lock().as_ref().map(|reading| reading.progress)
    }
}

/// The rebuild that is under way, by all methods together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RepairSummary {
    pub traffic: Traffic,
    pub reed_solomon: Baselines,
    /// One for each pair of disks, sorted.
    pub flows: Vec<Flow>,
    #[serde(skip)]
    pub(super) done: Amount,
}

impl RepairSummary {
    pub(super) fn add(&mut self, code: Code, rebuilt: &RepairOutcome) {
        let bytes = (rebuilt.installed.len() * code.shard_len()) as u64;
        self.done += Amount { stripes: (bytes > 0).into(), bytes };
        if let Some((_, traffic)) = rebuilt.completed {
            self.traffic += traffic;
            self.reed_solomon.add(code, traffic.rebuilt_bytes);
        }
        for flow in rebuilt.flows.iter().filter(|flow| flow.bytes > 0) {
            match self.flows.binary_search_by_key(&(flow.from, flow.to), |it| (it.from, it.to)) {
                Ok(at) => self.flows[at].bytes += flow.bytes,
                Err(at) => self.flows.insert(at, *flow),
            }
        }
    }
}
