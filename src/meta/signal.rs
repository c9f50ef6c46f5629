//! Wakes threads that wait for state behind another lock.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Signal {
    raised: Mutex<u64>,
    waiters: Condvar,
}

/// Taken before looking at the state, so that a change made after the look is not missed.
pub struct Listener<'a> {
    signal: &'a Signal,
    seen: u64,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() += 1;
        self.waiters.notify_all();
    }

    pub fn listen(&self) -> Listener<'_> {
        Listener { signal: self, seen: *self.raised.lock() }
    }
}

impl Listener<'_> {
    pub fn wait(self, limit: Duration) {
        let mut raised = self.signal.raised.lock();
        self.signal.waiters.wait_while_for(&mut raised, |raised| *raised == self.seen, limit);
    }
}
