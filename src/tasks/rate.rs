//! A limit on the bytes that background work handles each second, and the account of what it has used.

use std::num::NonZeroU64;

use crate::prelude::*;

/// Bytes a second, or as many as there can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limit(pub Option<NonZeroU64>);

impl From<u64> for Limit {
    fn from(rate: u64) -> Self {
        Self(NonZeroU64::new(rate))
    }
}

impl From<Limit> for u64 {
    fn from(Limit(rate): Limit) -> Self {
        rate.map_or(0, NonZeroU64::get)
    }
}

#[derive(Default)]
pub(super) struct RateLimit {
    pub limit: Limit,
    /// When the work done so far will have taken long enough.
    paid: Mutex<Option<Instant>>,
}

impl RateLimit {
    pub fn new(limit: Limit) -> Arc<Self> {
        Arc::new(Self { limit, paid: Mutex::default() })
    }

    /// Counts work that was begun at `started`.
    pub fn charge(&self, bytes: u64, started: Instant) {
        if let Some(rate) = self.limit.0 {
            let mut paid = self.paid.lock();
            let cost = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            *paid = Some(paid.unwrap_or(started).max(started) + cost);
        }
    }

    /// How long it is until more work may begin, unless it may now.
    pub fn time_owed(&self) -> Option<Duration> {
        (*self.paid.lock())?.checked_duration_since(Instant::now())
    }
}
