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

/// Runs `work` on up to `width` of the items at once, until `stop` is set.
pub fn in_parallel<I: Copy + Sync, T: Send>(
    items: &[I],
    width: usize,
    stop: &Stop,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let queue = Mutex::new(items.iter().copied());
    let next = || queue.lock().next().filter(|_| !stop.is_set());
    let run = || std::iter::from_fn(next).map(&work).collect();
    thread::scope(|scope| {
        let spawn =
            |_| thread::Builder::new().name("scrubber".into()).spawn_scoped(scope, run).ok();
        let others: Vec<_> = (1..width.min(items.len())).filter_map(spawn).collect();
        let mine: Vec<_> = run();
        others.into_iter().flat_map(|other| other.join().unwrap_or_default()).chain(mine).collect()
    })
}
