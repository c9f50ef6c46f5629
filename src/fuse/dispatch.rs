//! Decides which of the session's threads listen to the kernel.
//!
//! Most of a small request's time goes to waking a thread on an idle core, and the kernel wakes the
//! listeners in turn, so each has a cold cache. While one caller has the mount to itself, one
//! thread therefore serves it and polls briefly between requests. The others rest until a second
//! caller shows up, or until no request has begun for a moment.

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::kernel::KernelChannel;
use crate::prelude::*;

/// The threads that serve the kernel. A request that waits for a disk occupies one.
pub const THREADS: usize = 16;
/// Requests in a row that make a caller the only one.
const STREAK: u32 = 32;
/// A second caller waits at most twice this long behind a slow request of the first.
const STALL: Duration = Duration::from_millis(4);
const POLL: Duration = Duration::from_micros(500);
/// After this many polls in a row that found nothing, only one request in `STREAK` gets one.
const MISSES: u32 = 4;

pub struct Dispatcher {
    kernel: KernelChannel,
    /// With one core, polling would keep the caller from running.
    may_poll: bool,
    state: Mutex<DispatchState>,
    unparked: Condvar,
}

#[derive(Default)]
struct DispatchState {
    caller: u32,
    streak: u32,
    misses: u32,
    begun: u64,
    busy: usize,
    parked: usize,
    unparks: u64,
}

/// One request's time. Dropping it may put the thread to rest, so the reply must have gone.
pub struct ActiveRequest<'a>(&'a Dispatcher);

/// Who a request is from.
#[derive(Clone, Copy)]
pub enum Origin {
    /// A thread, by its id, that waits for the reply.
    Caller(u32),
    /// The kernel, cleaning up after some caller.
    Kernel,
    /// One of several requests that should be served side by side.
    Batch,
}

impl Dispatcher {
    pub fn new(kernel: &KernelChannel) -> Self {
        let may_poll = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Self { kernel: kernel.clone(), may_poll, state: Mutex::default(), unparked: Condvar::new() }
    }

    pub fn begin(&self, origin: Origin) -> ActiveRequest<'_> {
        let mut state = self.state.lock();
        state.begun += 1;
        state.busy += 1;
        match origin {
            Origin::Kernel => {}
            Origin::Caller(id) if id == state.caller => {
                state.streak = state.streak.saturating_add(1);
            }
            Origin::Caller(id) => {
                state.caller = id;
                self.unpark_all(&mut state);
            }
            Origin::Batch => self.unpark_all(&mut state),
        }
        ActiveRequest(self)
    }

    fn unpark_all(&self, state: &mut DispatchState) {
        (state.streak, state.parked) = (0, 0);
        state.unparks += 1;
        self.unparked.notify_all();
    }

    /// The first to rest keeps watch, since the thread at work may be stuck, or the mount gone.
    fn park(&self, mut state: MutexGuard<DispatchState>) {
        let (unparks, keeps_watch) = (state.unparks, state.parked == 0);
        state.parked += 1;
        while state.unparks == unparks {
            if !keeps_watch {
                self.unparked.wait(&mut state);
                continue;
            }
            let begun = state.begun;
            self.unparked.wait_for(&mut state, STALL);
            if (state.unparks, state.begun) == (unparks, begun) {
                self.unpark_all(&mut state);
            }
        }
    }

    fn poll(&self, mut state: MutexGuard<DispatchState>) {
        if self.may_poll && (state.misses < MISSES || state.streak.is_multiple_of(STREAK)) {
            let found = MutexGuard::unlocked(&mut state, || self.kernel.has_request_within(POLL));
            state.misses = if found { 0 } else { state.misses.saturating_add(1) };
        }
    }
}

impl Drop for ActiveRequest<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        let others_listen = state.busy + state.parked < THREADS;
        state.busy -= 1;
        match state.streak {
            ..STREAK => {}
            _ if others_listen => self.0.park(state),
            _ => self.0.poll(state),
        }
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::{Sender, bounded, unbounded};

    use super::*;

    #[test]
    fn a_lone_caller_who_gets_stuck_keeps_neither_others_nor_the_unmount_waiting() {
        let dispatcher = Dispatcher::new(&KernelChannel::default());
        // A request is under way until its caller takes the reply.
        let (requests, queue) = unbounded::<(u32, Sender<()>)>();
        thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| {
                    for (caller, reply) in &queue {
                        let _active = dispatcher.begin(Origin::Caller(caller));
                        let _ = reply.send(());
                    }
                });
            }
            let ask = move |caller| {
                let (reply, answer) = bounded(0);
                requests.send((caller, reply)).unwrap();
                answer
            };
            let have_the_mount_alone = |caller| {
                let all_but_one_rest = |_| {
                    ask(caller).recv().unwrap();
                    dispatcher.state.lock().parked == THREADS - 1
                };
                assert!((0..1_000_000).any(all_but_one_rest));
            };
            have_the_mount_alone(1);
            let stuck = ask(1);
            ask(2).recv_timeout(Duration::from_secs(120)).unwrap();
            drop(stuck);
            have_the_mount_alone(2);
        });
    }
}
