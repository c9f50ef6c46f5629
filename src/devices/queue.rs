//! Runs one disk's calls on threads of its own, so that a hung disk holds up only its callers,
//! and those only until the deadline. Time in which this process did not run is not counted.
//!
//! Users' calls go first. Background calls always have one thread, and get more only while users
//! leave the disk alone.

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::backend::{DiskError, Result};
use crate::prelude::*;
use crate::sys::{RunTime, TICK};

/// A slow call counts towards its disk's latency for this many times its duration, up to a bound.
const LATENCY_MEMORY_FACTOR: u32 = 4;
const MAX_LATENCY_MEMORY: Duration = Duration::from_secs(10);
const LEAST_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(400);
/// What a disk that may have spun down gets on top of its timeout. In an enclosure, disks start one by one.
const SPIN_UP: Duration = Duration::from_secs(30);
const MAX_THREADS: usize = 16;
const MAX_QUEUED: usize = 1024;
const IDLE_EXIT: Duration = Duration::from_secs(10);

const MAX_BACKGROUND_THREADS: usize = 8;
/// A user who has just had an answer is taken to be about to ask again for this long.
const USERS_LINGER: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// A user waits for it, or for a lock that its caller holds.
    User,
    Background,
}

type IoTask = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, Default)]
enum Spindle {
    #[default]
    Spinning,
    MayHaveStopped,
    /// It was seen to spin then. Calls from before that are still under way.
    Started(Instant),
}

pub struct IoQueue {
    timeout: Duration,
    spindle: Mutex<Spindle>,
    /// The shortest time that a reader waits for this disk before it decodes from the others.
    min_read_timeout: Duration,
    state: Mutex<QueueState>,
    wake: Condvar,
}

#[derive(Default)]
struct QueueState {
    users: VecDeque<(RunTime, IoTask)>,
    background: VecDeque<(RunTime, IoTask)>,
    running_in_background: usize,
    /// When a user's call last ended.
    last_user: Option<Instant>,
    /// When each running task was asked for, or for one in the background, was let in.
    running: Vec<RunTime>,
    threads: usize,
    /// When a caller last gave up waiting.
    abandoned: Option<RunTime>,
    /// The longest that a call has taken lately, and until when that counts.
    longest: Option<(Duration, Instant)>,
}

pub struct PendingIo<T> {
    result: Receiver<Result<T>>,
    started: RunTime,
    queue: Arc<IoQueue>,
}

impl<T> PendingIo<T> {
    /// Gives up as soon as any of the disk's calls has outlived the deadline, so that a client
    /// who meets a hung disk late does not wait all over again.
    pub fn wait(self) -> Result<T> {
        let mut timeout = LEAST_WAIT.min(self.queue.timeout());
        loop {
            if let Some(result) = self.wait_at_most(timeout) {
                return result;
            }
            let waited = self.started.elapsed();
            match self.queue.timeout().checked_sub(self.queue.longest_wait().max(waited)) {
                Some(left) => timeout = waited + left,
                None => {
                    self.queue.state.lock().abandoned = Some(RunTime::now());
                    return Err(DiskError::Timeout);
                }
            }
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// A fast disk answers a small read in about the time that it takes to wake a thread, so this
    /// waits a moment without sleeping.
    pub fn poll(&self) {
        while self.result.is_empty() && self.started.elapsed() < POLL {
            thread::yield_now();
        }
    }

    /// `timeout` is asked again and again, since it may grow or shrink.
    pub fn wait_while(&self, timeout: impl Fn() -> Duration) -> Option<Result<T>> {
        let mut limit = self.queue.min_read_timeout;
        loop {
            let result = self.wait_at_most(limit);
            if result.is_some() {
                return result;
            }
            let next = timeout().min(self.queue.timeout()).min(limit + self.queue.min_read_timeout);
            limit = (next > limit).then_some(next)?;
        }
    }

    /// Counts from the start of the call.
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

impl QueueState {
    /// Once one has waited for an eighth of its `timeout` more start, or its disk could be faulted.
    fn may_start_in_background(&self, timeout: Duration) -> bool {
        let Some((asked, _)) = self.background.front() else { return false };
        let users_are_near = self.running.len() > self.running_in_background
            || self.last_user.is_some_and(|at| at.elapsed() < USERS_LINGER);
        let must_yield = users_are_near && asked.elapsed() < timeout / 8;
        self.running_in_background < if must_yield { 1 } else { MAX_BACKGROUND_THREADS }
    }

    /// The task to run next, and when it was asked for.
    fn pop(&mut self, timeout: Duration) -> Option<(Priority, (RunTime, IoTask))> {
        let is_backgrounds_turn = self.users.is_empty() || self.running_in_background == 0;
        if is_backgrounds_turn && self.may_start_in_background(timeout) {
            return Some((Priority::Background, self.background.pop_front()?));
        }
        Some((Priority::User, self.users.pop_front()?))
    }

    fn queued(&self) -> usize {
        self.users.len() + self.background.len()
    }
    fn longest_lately(&self) -> Duration {
        self.longest.filter(|(_, until)| Instant::now() < *until).map_or(Duration::ZERO, |it| it.0)
    }

    fn note(&mut self, took: Duration) {
        if took >= self.longest_lately() {
            let memory = (took * LATENCY_MEMORY_FACTOR).clamp(LEAST_WAIT, MAX_LATENCY_MEMORY);
            self.longest = Some((took, Instant::now() + memory));
        }
    }
}

impl IoQueue {
    fn timeout(&self) -> Duration {
        match *self.spindle.lock() {
            Spindle::MayHaveStopped => self.timeout + SPIN_UP,
            Spindle::Started(at) if at.elapsed() < self.timeout => self.timeout + SPIN_UP,
            Spindle::Started(_) | Spindle::Spinning => self.timeout,
        }
    }

    pub fn note_standby(&self) {
        *self.spindle.lock() = Spindle::MayHaveStopped;
    }

    /// Only a flush shows it, since a read may come from a cache.
    pub fn note_spinning(&self) {
        if let spindle @ Spindle::MayHaveStopped = &mut *self.spindle.lock() {
            *spindle = Spindle::Started(Instant::now());
        }
    }

    /// How long ago the oldest of the running tasks was asked for.
    pub fn longest_wait(&self) -> Duration {
        self.state.lock().running.iter().min().map_or(Duration::ZERO, RunTime::elapsed)
    }

    fn push(self: &Arc<Self>, priority: Priority, started: RunTime, task: IoTask) {
        let mut state = self.state.lock();
        let tasks =
            if priority == Priority::User { &mut state.users } else { &mut state.background };
        // A task that is refused here drops its sender, which its waiter takes for a timeout.
        if tasks.len() < MAX_QUEUED {
            tasks.push_back((started, task));
        }
        if state.threads < MAX_THREADS.min(state.running.len() + state.queued()) {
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
            match state.pop(self.timeout()) {
                Some((_, (asked, _))) if asked.elapsed() >= self.timeout() => {}
                Some((priority, (asked, task))) => self.run(&mut state, priority, asked, task),
                None => {
                    let idle = self.wake.wait_for(&mut state, IDLE_EXIT).timed_out();
                    if idle && state.queued() == 0 {
                        state.threads -= 1;
                        return;
                    }
                }
            }
        }
    }

    fn run(
        &self,
        state: &mut MutexGuard<QueueState>,
        priority: Priority,
        asked: RunTime,
        task: IoTask,
    ) {
        let is_background = priority == Priority::Background;
        // Making way for users does not show that the disk is slow.
        let started = if is_background { RunTime::now() } else { asked };
        state.running.push(started);
        state.running_in_background += usize::from(is_background);
        if !state.users.is_empty() || state.may_start_in_background(self.timeout()) {
            self.wake.notify_one();
        }
        MutexGuard::unlocked(state, task);
        let at = state.running.iter().position(|&other| other == started);
        state.running.swap_remove(at.expect("pushed above"));
        state.running_in_background -= usize::from(is_background);
        if !is_background {
            state.last_user = Some(Instant::now());
        }
        state.note(started.elapsed());
    }

    pub fn min_read_timeout(&self) -> Duration {
        self.min_read_timeout
    }

    /// How long its calls take, at worst, now and lately.
    pub fn latency(&self) -> Duration {
        let lately = self.state.lock().longest_lately();
        lately.max(self.longest_wait())
    }

    /// Whether a call has outlived its deadline, or its caller's wait. It may still land, so the
    /// disk must not be given new work that it could overtake.
    pub fn is_stuck(&self) -> bool {
        let QueueState { running, abandoned, .. } = &*self.state.lock();
        running.iter().any(|&at| Some(at) <= *abandoned || at.elapsed() >= self.timeout())
    }

    pub fn new(timeout: Duration, min_read_timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            timeout,
            spindle: Mutex::default(),
            min_read_timeout,
            state: Mutex::default(),
            wake: Condvar::new(),
        })
    }

    /// A call that cannot block runs at once, on the caller's thread.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        may_block: bool,
        priority: Priority,
        call: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PendingIo<T> {
        let ((sender, result), started) = (crossbeam_channel::bounded(1), RunTime::now());
        let task = move || drop(sender.send(call()));
        if may_block {
            self.push(priority, started, Box::new(task));
        } else {
            task();
        }
        PendingIo { result, started, queue: self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_background_call_gets_the_next_thread_however_many_users_wait() {
        let queue = IoQueue::new(Duration::from_secs(600), Duration::ZERO);
        let (ends, end) = crossbeam_channel::bounded::<()>(0);
        let ask =
            |end: Receiver<()>| queue.submit(true, Priority::User, move || Ok(end.recv().is_ok()));
        let _users = (0..3 * MAX_THREADS).map(|_| ask(end.clone())).collect_vec();
        let background = queue.submit(true, Priority::Background, || Ok(()));
        ends.send(()).unwrap();
        background.wait().unwrap();
    }

    #[test]
    fn a_users_call_passes_all_background_calls_that_wait_and_leaves_them_one_thread() {
        let queue = IoQueue::new(Duration::from_secs(600), Duration::ZERO);
        let (begins, begun) = crossbeam_channel::unbounded();
        // The call lasts until its sender is dropped.
        let call = |priority, number: usize| {
            let (begins, (sender, end)) = (begins.clone(), crossbeam_channel::bounded::<()>(0));
            let pending = queue.submit(true, priority, move || {
                begins.send(number).unwrap();
                Ok(end.recv().is_err())
            });
            (sender, pending)
        };
        let mut background: VecDeque<_> =
            (0..40).map(|number| call(Priority::Background, number)).collect();
        let first = begun.iter().take(MAX_BACKGROUND_THREADS).sorted();
        assert!(first.eq(0..MAX_BACKGROUND_THREADS));

        let _user = call(Priority::User, 99);
        assert_eq!(begun.recv(), Ok(99));
        for number in 0..39 {
            let (sender, pending) = background.pop_front().unwrap();
            drop(sender);
            pending.wait().unwrap();
            if number + 1 >= MAX_BACKGROUND_THREADS {
                assert_eq!(begun.recv(), Ok(number + 1));
                assert_eq!(queue.state.lock().running_in_background, 1);
            }
        }
    }
}
