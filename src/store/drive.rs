//! Runs one disk's calls on threads of its own, so that a hung disk holds up only its callers,
//! and those only until the deadline.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::disk::{Disk, DiskError, Result};

/// Long enough for a sleeping hard disk to spin up.
pub const DEADLINE: Duration = Duration::from_secs(30);
const MAX_THREADS: usize = 16;
const MAX_QUEUED: usize = 256;
const IDLE_EXIT: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

/// A location that may hold any of the pool's disks.
pub struct Drive {
    pub name: String,
    pub(super) disk: Arc<dyn Disk>,
    /// Held from looking at the disk until acting on what was seen.
    pub(super) examining: Mutex<()>,
    queue: Arc<(Mutex<Queue>, Condvar)>,
}

#[derive(Default)]
struct Queue {
    tasks: VecDeque<(Instant, Task)>,
    /// When each running task was asked for.
    running: Vec<Instant>,
    threads: usize,
}

pub struct Job<T> {
    result: Receiver<Result<T>>,
    started: Instant,
}

impl<T> Job<T> {
    pub fn wait(self) -> Result<T> {
        self.wait_at_most(DEADLINE)
    }

    pub fn wait_at_most(self, limit: Duration) -> Result<T> {
        self.result.recv_deadline(self.started + limit).unwrap_or(Err(DiskError::Timeout))
    }
}

impl Drive {
    pub(super) fn new(name: String, disk: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self { name, disk, examining: Mutex::default(), queue: Arc::default() })
    }

    pub fn start<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Disk) -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let (sender, result) = crossbeam_channel::bounded(1);
        let (disk, started) = (self.disk.clone(), Instant::now());
        let mut queue = self.queue.0.lock();
        // A task that is refused here drops its sender, which its waiter takes for a timeout.
        if queue.tasks.len() < MAX_QUEUED {
            queue.tasks.push_back((started, Box::new(move || drop(sender.send(call(&*disk))))));
        }
        if queue.threads < MAX_THREADS.min(queue.running.len() + queue.tasks.len()) {
            let shared = self.queue.clone();
            let spawned = thread::Builder::new().name("disk".into()).spawn(move || work(&shared));
            queue.threads += usize::from(spawned.is_ok());
        }
        drop(queue);
        self.queue.1.notify_one();
        Job { result, started }
    }

    /// Whether a call has outlived its deadline. It may still land, so the disk must not be given
    /// new work that it could overtake.
    pub(super) fn is_stuck(&self) -> bool {
        self.queue.0.lock().running.iter().any(|started| started.elapsed() >= DEADLINE)
    }
}

fn work((queue, wake): &(Mutex<Queue>, Condvar)) {
    let mut queue = queue.lock();
    loop {
        match queue.tasks.pop_front() {
            Some((started, _)) if started.elapsed() >= DEADLINE => {}
            Some((started, task)) => {
                queue.running.push(started);
                MutexGuard::unlocked(&mut queue, task);
                let at = queue.running.iter().position(|&other| other == started);
                queue.running.swap_remove(at.expect("pushed above"));
            }
            None if wake.wait_for(&mut queue, IDLE_EXIT).timed_out() && queue.tasks.is_empty() => {
                queue.threads -= 1;
                return;
            }
            None => {}
        }
    }
}
