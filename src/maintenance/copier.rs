//! Goes once through a working disk's shards, and copies each to the disk that will replace it.

use std::time::Instant;

use super::pass::in_flight;
use super::worker::in_parallel;
use super::{Amount, Meter, Progress, Stop, Task, Throttle};
use crate::disk::StripeId;
use crate::meta::{Meta, Result};
use crate::store::{Succession, stripe_capacity};

const SHARDS_PER_STEP: usize = 16;

pub struct Copier<'a> {
    meta: &'a Meta,
    pub succession: Succession<'a>,
    /// Listed and not yet copied, the next one last.
    listed: Vec<StripeId>,
    /// Where the next listing starts, unless the last has been made.
    next: Option<StripeId>,
    /// Later ones are mirrored, and a busy writer would keep ahead of the listing for ever.
    last: StripeId,
    done: Amount,
}

impl<'a> Copier<'a> {
    pub fn new(meta: &'a Meta, succession: Succession<'a>) -> Result<Self> {
        let (mut last, next) = (StripeId::default(), Some(StripeId::default()));
        while let Some(later) = succession.list(last.next())?.pop().filter(|&later| later > last) {
            last = later;
        }
        Ok(Self { meta, succession, listed: Vec::new(), next, last, done: Amount::default() })
    }

    /// Copies the next few shards. `None` once the copy is whole.
    pub fn step(
        &mut self,
        throttle: &Throttle,
        meter: &Meter,
        stop: &Stop,
    ) -> Result<Option<Progress>> {
        let (meta, started) = (self.meta, Instant::now());
        self.succession.check()?;
        if let Some(start) = self.next.filter(|_| self.listed.is_empty()) {
            self.listed = self.succession.list(start)?;
            self.listed.retain(|&id| id <= self.last);
            self.next = self.listed.last().map(|last| last.next()).filter(|&next| next > start);
            self.listed.reverse();
        }
        if self.listed.is_empty() {
            return Ok(None);
        }
        self.measure(meter)?;
        let count = throttle.batch(stripe_capacity(meta.store.geometry), SHARDS_PER_STEP);
        let batch = self.listed.split_off(self.listed.len().saturating_sub(count));
        let (mut moved, mut results, width) = (0, Vec::new(), in_flight(meta));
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
        meta.write_off_suspects()?;
        throttle.charge(started, moved);
        stop.check()?;
        self.measure(meter).map(Some)
    }

    /// Returns the bytes moved, and how much of the whole this shard is.
    fn copy(&self, id: StripeId) -> Result<(u64, Amount)> {
        let meta = self.meta;
        let (is_known, _pin, record) = meta.read(|view| -> Result<_> {
            Ok((meta.knows(view, id)?, meta.store.pins.pin(id), view.stripe(id)?))
        })?;
        Ok(match record {
            Some(record) => {
                let covered = Amount { stripes: 1, bytes: record.code.shard_len() as u64 };
                (self.succession.copy(id, &record)?, covered)
            }
            None if is_known => (self.succession.copy_unrecorded(id)?, Amount::default()),
            None => Default::default(),
        })
    }

    fn measure(&self, meter: &Meter) -> Result<Progress> {
        let held = self.meta.per_disk()?;
        let all = Amount { stripes: held.stripes, bytes: held.bytes };
        Ok(meter.set(Task::Copy, self.done, all.less(self.done)))
    }
}
