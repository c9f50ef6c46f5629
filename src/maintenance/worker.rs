//! The loop that all background work shares: small steps, rests, and backoff on errors.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::fs::Result;
use crate::meta::MetaError;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);

#[derive(Clone, Default)]
pub struct Stop(Arc<(Mutex<bool>, Condvar)>);

impl Stop {
    pub fn set(&self) {
        *self.0.0.lock() = true;
        self.0.1.notify_all();
    }

    pub fn is_set(&self) -> bool {
        *self.0.0.lock()
    }

    /// Fails once it is set, for work that must not pass for finished.
    pub fn check(&self) -> Result<(), MetaError> {
        if self.is_set() { Err(MetaError::Interrupted) } else { Ok(()) }
    }

    pub fn rest(&self, limit: Duration) {
        self.0.1.wait_while_for(&mut self.0.0.lock(), |set| !*set, limit);
    }
}

/// Runs `step` until `stop` is set. A step returns how long to rest before the next.
pub fn spawn(
    name: &'static str,
    max_backoff: Duration,
    stop: &Stop,
    mut step: impl FnMut(&Stop) -> Result<Duration> + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let stop = stop.clone();
    thread::Builder::new().name(name.into()).spawn(move || {
        let mut backoff = Duration::ZERO;
        while !stop.is_set() {
            match step(&stop) {
                Ok(rest) => {
                    backoff = Duration::ZERO;
                    stop.rest(rest);
                }
                Err(_) if stop.is_set() => {}
                Err(error) => {
                    backoff = (backoff * 2).clamp(FIRST_BACKOFF, max_backoff);
                    log::warn!("{name}: {error}; trying again in {backoff:?}");
                    stop.rest(backoff);
                }
            }
        }
    })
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
                let thread = thread::Builder::new().name("scrubber".into());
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
