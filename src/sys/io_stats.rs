//! Counts operations, their bytes and how long they take.

use prometheus::{Histogram, HistogramOpts, IntCounter};
use strum::{EnumCount, IntoEnumIterator};

use crate::prelude::*;

/// In seconds: from a cached answer to a disk that has hung.
const BUCKETS: [f64; 13] =
    [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumCount, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum Operation {
    Read,
    Write,
    Sync,
    Other,
}

/// Clones count together.
#[derive(Clone)]
pub struct IoStats(Arc<[OperationStats; Operation::COUNT]>);

pub struct OperationStats {
    pub bytes: IntCounter,
    pub seconds: Histogram,
}

/// An operation that is under way. Dropping it counts it.
pub struct IoTimer<'a> {
    stats: &'a OperationStats,
    started: Instant,
}

impl Default for IoStats {
    fn default() -> Self {
        // They get their names when they are exported.
        Self(Arc::new(std::array::from_fn(|_| OperationStats {
            bytes: IntCounter::new("bytes", "-").expect("a valid name"),
            seconds: Histogram::with_opts(
                HistogramOpts::new("seconds", "-").buckets(BUCKETS.into()),
            )
            .expect("a valid name, and sorted buckets"),
        })))
    }
}

impl IoStats {
    pub fn begin(&self, operation: Operation) -> IoTimer<'_> {
        IoTimer { stats: &self.0[operation as usize], started: Instant::now() }
    }

    /// Times `call`, and counts the bytes that it has moved if it succeeds.
    pub fn measure<T, E>(
        &self,
        operation: Operation,
        bytes: impl FnOnce(&T) -> usize,
        call: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let timer = self.begin(operation);
        call().inspect(|result| timer.add_bytes(bytes(result)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Operation, &OperationStats)> {
        Operation::iter().zip(self.0.iter())
    }
}

impl IoTimer<'_> {
    pub fn add_bytes(&self, bytes: usize) {
        self.stats.bytes.inc_by(bytes as u64);
    }
}

impl Drop for IoTimer<'_> {
    fn drop(&mut self) {
        self.stats.seconds.observe(self.started.elapsed().as_secs_f64());
    }
}
