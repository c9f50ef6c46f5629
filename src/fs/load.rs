//! How much of the time users keep the filesystem busy, so that background work can make way.

use crate::prelude::*;

/// A tick in which any request was under way counts in full, since its caller has work of its own
/// between requests.
const TICK_MILLIS: u64 = 4;

pub struct Load {
    origin: Instant,
    /// Ticks before this one have been counted, or were idle.
    uncounted: AtomicU64,
    busy_ticks: AtomicU64,
}

/// A request that is under way.
pub struct BusyGuard {
    load: Arc<Load>,
    since: u64,
}

impl Default for Load {
    fn default() -> Self {
        Self { origin: Instant::now(), uncounted: 0.into(), busy_ticks: 0.into() }
    }
}

impl Load {
    pub fn begin(self: &Arc<Self>) -> BusyGuard {
        BusyGuard { load: self.clone(), since: self.tick() }
    }

    /// Since the filesystem was opened. Requests that overlap count once.
    pub fn busy_time(&self) -> Duration {
        Duration::from_millis(self.busy_ticks.load(Ordering::Relaxed) * TICK_MILLIS)
    }

    fn tick(&self) -> u64 {
        self.origin.elapsed().as_millis() as u64 / TICK_MILLIS
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        let end = self.load.tick() + 1;
        let start = self.load.uncounted.fetch_max(end, Ordering::Relaxed).max(self.since);
        self.load.busy_ticks.fetch_add(end.saturating_sub(start), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::thread::sleep;

    use super::*;

    #[test]
    fn requests_that_overlap_count_once_and_idle_time_not_at_all() {
        let (load, pause) = (Arc::new(Load::default()), Duration::from_millis(50));
        sleep(pause);
        let (started, requests) = (Instant::now(), [(); 3].map(|()| load.begin()));
        sleep(pause);
        drop(requests);
        let most = started.elapsed() + Duration::from_millis(2 * TICK_MILLIS);
        assert!((pause..=most).contains(&load.busy_time()), "{:?}", load.busy_time());
    }
}
