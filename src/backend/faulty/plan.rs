//! The faults that a test has planned.

use crate::backend::error::Result;
use crate::prelude::*;

/// One process's time with a pool's disks, and the faults that are in store for it.
#[derive(Default)]
pub struct FaultPlan(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    calls_until_failure: Option<u64>,
    writes_until_crash: Option<u64>,
    failed: bool,
    crashed: bool,
}

/// Returns whether the count has just run out.
fn count_down(left: &mut Option<u64>) -> bool {
    let due = *left == Some(0);
    *left = left.and_then(|count| count.checked_sub(1));
    due
}

impl FaultPlan {
    /// The step after these many that write does not happen, and neither does any call after it.
    pub fn crash_after(&self, writes: u64) {
        self.0.lock().writes_until_crash = Some(writes);
    }

    /// The call after these many gives an I/O error, once.
    pub fn fail_after(&self, calls: u64) {
        self.0.lock().calls_until_failure = Some(calls);
    }

    pub fn crash(&self) {
        self.0.lock().crashed = true;
    }

    pub fn has_crashed(&self) -> bool {
        self.0.lock().crashed
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().failed
    }

    pub(super) fn call(&self, writes: bool) -> Result<()> {
        let plan = &mut *self.0.lock();
        plan.crashed |= writes && count_down(&mut plan.writes_until_crash);
        let fails = count_down(&mut plan.calls_until_failure);
        plan.failed |= fails;
        if plan.crashed || fails { Err(io::Error::other("a planned fault").into()) } else { Ok(()) }
    }
}
