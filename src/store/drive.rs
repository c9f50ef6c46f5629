//! Runs one disk's calls on threads of its own, so that a hung disk holds up only its callers,
//! and those only until the deadline. Time in which this process did not run is not counted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::disk::{Disk, DiskError, Result};
use crate::sys::clock::{RunTime, TICK};

/// Past this, a disk is passed over if others can do its work.
pub const SLOW: Duration = Duration::from_secs(1);
/// Readers give a server less, since one link can be far slower than the rest and still work.
const SLOW_SERVER: Duration = Duration::from_millis(250);
/// A long call is held against its disk for this many times as long, within a bound.
const GRUDGE_FACTOR: u32 = 4;
const MAX_GRUDGE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_micros(400);
const MAX_THREADS: usize = 16;
const MAX_QUEUED: usize = 1024;
const IDLE_EXIT: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

/// A location that may hold any of the pool's disks.
pub struct Drive {
    pub name: String,
    pub(super) disk: Arc<dyn Disk>,
    /// Held from looking at the disk until acting on what was seen.
    pub(super) examining: Mutex<()>,
    queue: Arc<Queue>,
}

struct Queue {
    deadline: Duration,
    /// The least that a reader waits.
    grace: Duration,
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<(RunTime, Task)>,
    /// When each running task was asked for.
    running: Vec<RunTime>,
    threads: usize,
    /// When a caller last gave up waiting.
    abandoned: Option<RunTime>,
    /// The longest that a call has taken lately, and until when that counts.
    longest: Option<(Duration, Instant)>,
}

pub struct Job<T> {
    result: Receiver<Result<T>>,
    started: RunTime,
    queue: Arc<Queue>,
}

impl<T> Job<T> {
    /// Gives up as soon as any of the disk's calls has outlived the deadline, so that a client
    /// who meets a hung disk late does not wait all over again.
    pub fn wait(self) -> Result<T> {
        let mut patience = SLOW.min(self.queue.deadline);
        loop {
            if let Some(result) = self.wait_at_most(patience) {
                return result;
            }
            let waited = self.started.elapsed();
            match self.queue.deadline.checked_sub(self.queue.longest_wait().max(waited)) {
                Some(left) => patience = waited + left,
                None => {
                    self.queue.state.lock().abandoned = Some(RunTime::now());
                    return Err(DiskError::Timeout);
                }
            }
        }
    }

    /// A fast disk answers a small read in about the time that it takes to wake a thread, so this
    /// waits a moment without sleeping.
    pub fn poll(&self) {
        while self.result.is_empty() && self.started.elapsed() < POLL {
            thread::yield_now();
        }
    }

    /// `patience` is asked again and again, since it may grow or shrink.
    pub(super) fn wait_while(&self, patience: impl Fn() -> Duration) -> Option<Result<T>> {
        let mut limit = self.queue.grace;
        loop {
            let result = self.wait_at_most(limit);
            if result.is_some() {
                return result;
            }
            let next = patience().min(self.queue.deadline).min(limit + self.queue.grace);
            limit = (next > limit).then_some(next)?;
        }
    }

    /// Counts from the start of the job.
    pub fn wait_at_most(&self, limit: Duration) -> Option<Result<T>> {
        loop {
            let left = limit.saturating_sub(self.started.elapsed());
            match self.result.recv_timeout(left.min(TICK)) {
                Ok(result) => return Some(result),
                Err(RecvTimeoutError::Disconnected) => return Some(Err(DiskError::Timeout)),
                Err(RecvTimeoutError::Timeout) if left.is_zero() => return None,
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }
}

impl Drive {
    pub fn new(name: String, disk: Arc<dyn Disk>, deadline: Duration) -> Arc<Self> {
        let grace = if disk.is_remote() { SLOW_SERVER } else { SLOW };
        let queue =
            Arc::new(Queue { deadline, grace, state: Mutex::default(), wake: Condvar::new() });
        Arc::new(Self { name, disk, examining: Mutex::default(), queue })
    }

    pub fn start<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Disk) -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let (sender, result) = crossbeam_channel::bounded(1);
        let (disk, started) = (self.disk.clone(), RunTime::now());
        let task = move || drop(sender.send(call(&*disk)));
        if self.disk.may_block() {
            self.queue.push(started, Box::new(task));
        } else {
            task();
        }
        Job { result, started, queue: self.queue.clone() }
    }

    pub fn is_slow(&self) -> bool {
        self.queue.longest_wait() >= SLOW
    }

    pub(super) fn grace(&self) -> Duration {
        self.queue.grace
    }

    /// How long its calls take, at worst, now and lately.
    pub(super) fn lag(&self) -> Duration {
        let lately = self.queue.state.lock().longest_lately();
        lately.max(self.queue.longest_wait())
    }

    /// Whether a call has outlived its deadline, or its caller's patience. It may still land, so
    /// the disk must not be given new work that it could overtake.
    pub(super) fn is_stuck(&self) -> bool {
        let State { running, abandoned, .. } = &*self.queue.state.lock();
        running.iter().any(|&at| Some(at) <= *abandoned || at.elapsed() >= self.queue.deadline)
    }
}

impl State {
    fn longest_lately(&self) -> Duration {
        self.longest
            .filter(|(_, until)| Instant::now() < *until)
            .map(|(took, _)| took)
            .unwrap_or_default()
    }

    fn note(&mut self, took: Duration) {
        if took >= self.longest_lately() {
            let grudge = (took * GRUDGE_FACTOR).clamp(SLOW, MAX_GRUDGE);
            self.longest = Some((took, Instant::now() + grudge));
        }
    }
}

impl Queue {
    /// How long ago the oldest of the running tasks was asked for.
    fn longest_wait(&self) -> Duration {
        self.state.lock().running.iter().min().map_or(Duration::ZERO, RunTime::elapsed)
    }

    fn push(self: &Arc<Self>, started: RunTime, task: Task) {
        let mut state = self.state.lock();
        // A task that is refused here drops its sender, which its waiter takes for a timeout.
        if state.tasks.len() < MAX_QUEUED {
            state.tasks.push_back((started, task));
        }
        if state.threads < MAX_THREADS.min(state.running.len() + state.tasks.len()) {
            let queue = self.clone();
            let spawned = thread::Builder::new().name("disk".into()).spawn(move || queue.work());
            state.threads += usize::from(spawned.is_ok());
        }
        drop(state);
        self.wake.notify_one();
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            match state.tasks.pop_front() {
                Some((started, _)) if started.elapsed() >= self.deadline => {}
                Some((started, task)) => {
                    state.running.push(started);
                    MutexGuard::unlocked(&mut state, task);
                    let at = state.running.iter().position(|&other| other == started);
                    state.running.swap_remove(at.expect("pushed above"));
                    state.note(started.elapsed());
                }
                None => {
                    let idle = self.wake.wait_for(&mut state, IDLE_EXIT).timed_out();
                    if idle && state.tasks.is_empty() {
                        state.threads -= 1;
                        return;
                    }
                }
            }
        }
    }
}
