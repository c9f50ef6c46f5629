//! Goes once through a working disk's shards, and copies each to the disk that will replace it.

use super::context::TaskContext;
use super::parallel::{Concurrency, in_parallel};
use super::progress::{Amount, Meter, Progress, TaskKind};
use crate::error::Result;
use crate::format::StripeId;
use crate::fs::Fs;
use crate::stripes::{Mirror, Stripe, stripe_capacity};

const SHARDS_PER_STEP: usize = 16;

pub struct DiskCopy<'a> {
    fs: &'a Fs,
    pub mirror: Mirror<'a>,
    /// Listed and not yet copied, the next one last.
    listed: Vec<StripeId>,
    /// Where the next listing starts, unless the last has been made.
    next: Option<StripeId>,
    /// Later ones are mirrored, and a busy writer would keep ahead of the listing for ever.
    last: StripeId,
    done: Amount,
}

impl<'a> DiskCopy<'a> {
    pub fn new(fs: &'a Fs, mirror: Mirror<'a>) -> Result<Self> {
        let (mut last, next) = (StripeId::default(), Some(StripeId::default()));
        while let Some(later) = mirror.list(last.next())?.pop().filter(|&later| later > last) {
            last = later;
        }
        Ok(Self { fs, mirror, listed: Vec::new(), next, last, done: Amount::default() })
    }

    /// Copies the next few shards. `None` once the copy is whole.
    pub fn step(&mut self, task: TaskContext, meter: &Meter) -> Result<Option<Progress>> {
        let TaskContext { throttle, stop, .. } = task;
        let (volume, step) = (self.fs.volume(), throttle.begin_step(self.fs.load()));
        self.mirror.check()?;
        if let Some(start) = self.next.filter(|_| self.listed.is_empty()) {
            self.listed = self.mirror.list(start)?;
            self.listed.retain(|&id| id <= self.last);
            self.next = self.listed.last().map(|last| last.next()).filter(|&next| next > start);
            self.listed.reverse();
        }
        if self.listed.is_empty() {
            return Ok(None);
        }
        self.measure(meter)?;
        let count = throttle.batch(stripe_capacity(volume.devices().geometry()), SHARDS_PER_STEP);
        let batch = self.listed.split_off(self.listed.len().saturating_sub(count));
        let (mut moved, mut results, width) = (0, Vec::new(), Concurrency::local(volume.devices()));
        let keep = |result| {
            results.push(result);
            if stop.is_set() { 0 } else { width }
        };
        in_parallel(&batch, width, |id| self.copy(id), keep);
        for result in results {
            let (copied, covered) = result?;
            moved += copied;
            self.done += covered;
        }
        volume.record_faults()?;
        step.charge(moved);
        stop.check()?;
        self.measure(meter).map(Some)
    }

    /// Returns the bytes moved, and how much of the whole this shard is.
    fn copy(&self, id: StripeId) -> Result<(u64, Amount)> {
        let volume = self.fs.volume();
        let (is_in_flight, _pin) = (volume.is_in_flight(id), volume.stripes().pins().pin(id));
        let record = volume.stripe_table(|table| table.get(id))?;
        Ok(match record {
            Some(record) => {
                let covered = Amount { stripes: 1, bytes: record.code.shard_len() as u64 };
                (self.mirror.copy(Stripe { id, record: &record })?, covered)
            }
            None if is_in_flight => (self.mirror.copy_unrecorded(id)?, Amount::default()),
            None => Default::default(),
        })
    }

    fn measure(&self, meter: &Meter) -> Result<Progress> {
        let held = self.fs.volume().stripe_table(|table| table.held_by(self.mirror.slot()))?;
        let all = Amount { stripes: held.stripes, bytes: held.bytes };
        Ok(meter.set(TaskKind::Copy, self.done, all.minus(self.done)))
    }
}
