//! Works on several stripes at once.

use crate::devices::{DeviceSet, Member};
use crate::prelude::*;
use crate::stripes::stripe_capacity;

/// On local disks, the stripes in flight hold about this much data, and three times that in memory.
const LOCAL_BYTES: usize = 64 << 20;
const LOCAL_STRIPES: usize = 4;
/// Over a network, there must be enough to fill the links, and so few that no call times out.
const REMOTE_BYTES: usize = 128 << 20;
const REMOTE_STRIPES: RangeInclusive<usize> = 2..=8;

/// A pool of servers that is wider than a stripe takes as many times more, up to this.
const MAX_WIDTH_FACTOR: usize = 8;

/// How many stripes to work on at once.
#[derive(Default)]
pub struct Concurrency {
    /// How far it has grown above the least for a network.
    extra: usize,
}

impl Concurrency {
    pub fn local(devices: &DeviceSet) -> usize {
        let most = if devices.may_block() { LOCAL_STRIPES } else { 1 };
        (LOCAL_BYTES / stripe_capacity(devices.geometry())).clamp(1, most)
    }

    pub fn current(&self, devices: &DeviceSet) -> usize {
        let remote = (REMOTE_BYTES / stripe_capacity(devices.geometry()))
            .clamp(1, REMOTE_STRIPES.start() + self.extra);
        // No shard passes through this process if all disks are servers.
        let readable = devices.readable();
        let factor = readable.count().div_ceil(devices.geometry().n()).clamp(1, MAX_WIDTH_FACTOR);
        match readable.iter().filter(|member| member.is_remote()).count() {
            0 => Self::local(devices),
            _ if readable.iter().all(Member::is_server) => remote * factor,
            _ => remote,
        }
    }

    /// Aims for a stripe to take between a sixteenth and an eighth of the disks' timeout.
    pub fn adjust(&mut self, devices: &DeviceSet, took: Duration) {
        if took < devices.timeout() / 16 {
            self.extra = (self.extra + 1).min(REMOTE_STRIPES.end() - REMOTE_STRIPES.start());
        } else if took > devices.timeout() / 8 {
            self.extra = self.extra.saturating_sub(1);
        }
    }
}

/// Runs `work` on up to `width` of the items at once, in their order. `done` gets each result, and
/// gives the width from then on; after a 0 no more are started. Returns how many were.
pub fn in_parallel<I: Copy + Send, T: Send>(
    items: &[I],
    mut width: usize,
    work: impl Fn(I) -> T + Sync,
    mut done: impl FnMut(T) -> usize,
) -> usize {
    let ((sender, results), work) = (crossbeam_channel::bounded(items.len()), &work);
    let (mut started, mut ended) = (0, 0);
    thread::scope(|scope| {
        loop {
            while let Some(&item) = items.get(started).filter(|_| started - ended < width) {
                let sender = &sender;
                let run = move || drop(sender.send(work(item)));
                let thread = thread::Builder::new().name("stripe".into());
                if width == 1 || thread.spawn_scoped(scope, run).is_err() {
                    run();
                }
                started += 1;
            }
            let Some(Ok(result)) = (ended < started).then(|| results.recv()) else { break };
            let next = done(result);
            (ended, width) = (ended + 1, if width == 0 { 0 } else { next });
        }
    });
    started
}
