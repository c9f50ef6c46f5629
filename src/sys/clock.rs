//! A clock that stands still while this process does not run, for deadlines that others are held
//! to.
//!
//! The kernel does not say how long a process was stopped, so a long gap between two readings is
//! taken for that. Whoever waits on this clock reads it at least once in every [`TICK`].

use crate::prelude::*;

pub const TICK: Duration = Duration::from_millis(200);
const MAX_GAP: Duration = Duration::from_millis(500);

/// When it was last read, and what it said.
static CLOCK: LazyLock<Mutex<(Instant, RunTime)>> =
    LazyLock::new(|| Mutex::new((Instant::now(), RunTime(Duration::ZERO))));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunTime(Duration);

impl RunTime {
    pub fn now() -> Self {
        let (read, time) = &mut *CLOCK.lock();
        let before = std::mem::replace(read, Instant::now());
        time.0 += read.duration_since(before).min(MAX_GAP);
        *time
    }

    pub fn elapsed(&self) -> Duration {
        Self::now().0 - self.0
    }
}

/// The seconds since 1970.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// As in `2026-01-31T23:59:00Z`.
pub fn date(unix_time: u64) -> String {
    // The end of the year 9999, after which no date can be printed.
    const LAST: u64 = 253_402_300_799;
    humantime::format_rfc3339(UNIX_EPOCH + Duration::from_secs(unix_time.min(LAST))).to_string()
}

/// As in `2026-01-31-235900`, in UTC. Windows allows it in a name, and rsync takes it for no host.
pub fn compact_date(unix_time: u64) -> String {
    date(unix_time).replace('T', "-").replace([':', 'Z'], "")
}
