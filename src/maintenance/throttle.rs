//! Keeps long work to a rate. A command's limit holds only while the command waits, and then the
//! mount's does. Work is charged after each step, and waits between steps with no lock held.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Stop, TICK};

/// Bytes a second, or as many as there can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limit(pub Option<NonZeroU64>);

/// Says whether a command still waits for its work.
pub type IsWaiting = Arc<dyn Fn() -> bool + Send + Sync>;

/// Clones share the mount's limit between them.
#[derive(Clone, Default)]
pub struct Throttle {
    background: Arc<Budget>,
    command: Option<(Arc<Budget>, IsWaiting)>,
}

#[derive(Default)]
struct Budget {
    limit: Limit,
    /// When the work done so far will have taken long enough.
    paid: Mutex<Option<Instant>>,
}

impl Budget {
    fn new(limit: Limit) -> Arc<Self> {
        Arc::new(Self { limit, paid: Mutex::default() })
    }
}

impl Throttle {
    pub fn new(limit: Limit) -> Self {
        Self { background: Budget::new(limit), command: None }
    }

    pub fn for_command(&self, limit: Limit, is_waiting: &IsWaiting) -> Self {
        Self { command: Some((Budget::new(limit), is_waiting.clone())), ..self.clone() }
    }

    pub fn has_command(&self) -> bool {
        self.command.as_ref().is_some_and(|(_, is_waiting)| is_waiting())
    }

    fn budget(&self) -> &Budget {
        self.command
            .as_ref()
            .filter(|_| self.has_command())
            .map_or(&self.background, |(own, _)| own)
    }

    /// How many of `most` items a step may take, if it is not to come as one long burst.
    pub(super) fn batch(&self, item_bytes: usize, most: usize) -> usize {
        let fitting = |rate: NonZeroU64| (rate.get() / item_bytes as u64).clamp(1, most as u64);
        self.budget().limit.0.map_or(most, |rate| fitting(rate) as usize)
    }

    /// Counts a step that began at `started`.
    pub(super) fn charge(&self, started: Instant, bytes: u64) {
        let budget = self.budget();
        if let Some(rate) = budget.limit.0 {
            let mut paid = budget.paid.lock();
            let cost = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            *paid = Some(paid.unwrap_or(started).max(started) + cost);
        }
    }

    /// How long to rest before asking again, unless the next step may begin.
    pub fn pause(&self) -> Option<Duration> {
        let paid = (*self.budget().paid.lock())?;
        paid.checked_duration_since(Instant::now()).map(|left| left.min(TICK))
    }

    pub(super) fn wait(&self, stop: &Stop) {
        while let Some(pause) = self.pause().filter(|_| !stop.is_set()) {
            stop.rest(pause);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    #[test]
    fn a_limit_belongs_to_its_command_and_ends_with_it() {
        let (slow, is_there) = (Limit(NonZeroU64::new(1000)), Arc::new(AtomicBool::new(true)));
        let flag = is_there.clone();
        let is_waiting: IsWaiting = Arc::new(move || flag.load(Ordering::Relaxed));
        let throttles = [(slow, Limit(None)), (Limit(None), slow)].map(|(mount, command)| {
            let mount = Throttle::new(mount);
            let command = mount.for_command(command, &is_waiting);
            [&mount, &command].iter().for_each(|it| it.charge(Instant::now(), 1 << 30));
            command
        });
        let must_wait = || throttles.each_ref().map(|throttle| throttle.pause().is_some());
        assert_eq!(must_wait(), [false, true]);
        is_there.store(false, Ordering::Relaxed);
        assert_eq!(must_wait(), [true, false]);
    }
}
