//! What long work answers to, whether a command has asked for it or it runs in the background.

use super::progress::Progress;
use super::runner::Stop;
use super::throttle::Throttle;

#[derive(Clone, Copy)]
pub struct TaskContext<'a> {
    pub throttle: &'a Throttle,
    pub stop: &'a Stop,
    pub report: &'a dyn Fn(Progress),
}

impl<'a> TaskContext<'a> {
    /// For work whose progress nobody waits for.
    pub fn new(throttle: &'a Throttle, stop: &'a Stop) -> Self {
        Self { throttle, stop, report: &drop }
    }
}
