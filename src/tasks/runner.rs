//! The loop that all background work shares: small steps, rests, and backoff on errors.

use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use crate::error::PoolError;
use crate::fs::{Fs, Result};
use crate::prelude::*;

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
    pub fn check(&self) -> Result<(), PoolError> {
        if self.is_set() { Err(PoolError::Interrupted) } else { Ok(()) }
    }

    pub fn rest(&self, limit: Duration) {
        self.0.1.wait_while_for(&mut self.0.0.lock(), |set| !*set, limit);
    }
}

/// Runs each task on a thread of its own, until it is dropped.
pub struct Runner {
    fs: Arc<Fs>,
    stop: Stop,
    threads: Vec<JoinHandle<()>>,
}

impl Runner {
    pub(super) fn new(fs: Arc<Fs>) -> Self {
        Self { fs, stop: Stop::default(), threads: Vec::new() }
    }

    /// Runs `step` over and over. A step returns how long to rest before the next.
    pub fn add(
        &mut self,
        name: &'static str,
        max_backoff: Duration,
        mut step: impl FnMut(&Fs, &Stop) -> Result<Duration> + Send + 'static,
    ) -> io::Result<()> {
        let (fs, stop, mut backoff) = (self.fs.clone(), self.stop.clone(), Duration::ZERO);
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || {
            while !stop.is_set() {
                match step(&fs, &stop) {
                    Ok(rest) => {
                        backoff = Duration::ZERO;
                        stop.rest(rest);
                    }
                    Err(_) if stop.is_set() => {}
                    Err(error) => {
                        backoff = (backoff * 2).max(FIRST_BACKOFF).min(max_backoff);
                        log::warn!("{name}: {error}; trying again in {backoff:?}");
                        stop.rest(backoff);
                    }
                }
            }
        })?);
        Ok(())
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.stop.set();
        self.fs.volume().buffer().wake_all();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
