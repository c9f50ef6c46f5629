//! The loop that all background work shares: small steps, rests, and backoff on errors.

use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use super::TICK;
use crate::error::PoolError;
use crate::fs::{Fs, Result};
use crate::prelude::*;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);

/// How often a task looks for work in standby. Only a time that has come can give it any.
pub const STANDBY_TICK: Duration = Duration::from_secs(20);

#[derive(Clone, Default)]
pub struct Stop(Arc<StopState>);

#[derive(Default)]
struct StopState {
    is_set: Mutex<bool>,
    changed: Condvar,
    children: Mutex<Vec<Weak<StopState>>>,
}

impl Stop {
    pub fn set(&self) {
        *self.0.is_set.lock() = true;
        self.0.changed.notify_all();
        self.0.children.lock().iter().filter_map(Weak::upgrade).for_each(|child| Self(child).set());
    }

    /// One that is set along with this, and can also be set alone.
    pub fn child(&self) -> Self {
        let (child, mut children) = (Self::default(), self.0.children.lock());
        children.retain(|it| it.strong_count() > 0);
        children.push(Arc::downgrade(&child.0));
        *child.0.is_set.lock() = self.is_set();
        child
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn is_set(&self) -> bool {
        *self.0.is_set.lock()
    }

    /// Fails once it is set, for work that must not pass for finished.
    pub fn check(&self) -> Result<(), PoolError> {
        if self.is_set() { Err(PoolError::Interrupted) } else { Ok(()) }
    }

    pub fn rest(&self, limit: Duration) {
        self.0.changed.wait_while_for(&mut self.0.is_set.lock(), |set| !*set, limit);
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

    /// Like [`Self::add`], for a task that waits while the pool is open read-only.
    pub fn add_writer(
        &mut self,
        name: &'static str,
        max_backoff: Duration,
        mut step: impl FnMut(&Fs, &Stop) -> Result<Duration> + Send + 'static,
    ) -> io::Result<()> {
        self.add(name, max_backoff, move |fs, stop| {
            if fs.volume().devices().may_write() { step(fs, stop) } else { Ok(TICK) }
        })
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
                        let standby = fs.volume().devices().standby();
                        if standby.is_on() { standby.wait(STANDBY_TICK) } else { stop.rest(rest) }
                    }
                    Err(_) if stop.is_set() => {}
                    Err(error) => {
                        backoff = (backoff * 2).max(FIRST_BACKOFF).min(max_backoff);
                        log::warn!(
                            "{name}: {error}; trying again in {}",
                            humantime::format_duration(backoff)
                        );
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
        self.fs.volume().devices().standby().note_use();
        self.fs.volume().buffer().wake_all();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
