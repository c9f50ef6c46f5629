//! Limits how many large stripes are on their way over a network at once, so that a slow link fills before any
//! call on it times out. It starts with one, and lets more go as they prove quick.

use parking_lot::{Condvar, Mutex};

use crate::prelude::*;

const MAX_WIDTH: usize = 8;

#[derive(Default)]
pub struct SendWindow {
    state: Mutex<WindowState>,
    has_room: Condvar,
}

#[derive(Default)]
struct WindowState {
    in_flight: usize,
    /// How many more than one may be.
    extra: usize,
}

impl SendWindow {
    /// Runs `send` once there is room. It aims for that to take under a quarter of the disks' `timeout`, which also
    /// bounds the wait for each that is ahead.
    pub fn send<T>(&self, timeout: Duration, send: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        self.has_room.wait_while(&mut state, |it| it.in_flight > it.extra);
        state.in_flight += 1;
        let (started, width) = (Instant::now(), state.in_flight);
        drop(state);
        let result = send();
        let (took, mut state) = (started.elapsed(), self.state.lock());
        state.in_flight -= 1;
        if took > timeout / 4 {
            state.extra /= 2;
        } else if took < timeout / 8 {
            state.extra = state.extra.max(2 * width - 1).min(MAX_WIDTH - 1);
        }
        self.has_room.notify_all();
        result
    }
}
