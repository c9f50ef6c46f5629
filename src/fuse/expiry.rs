//! How long the kernel may keep the names and attributes that it is given.

use crate::prelude::*;

/// Every change comes through the kernel, which is told of the attributes that it makes stale.
const ALONE: Duration = Duration::from_secs(3600);
/// It bounds what a writer that was paused shows once another has taken over.
const ELECTED: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Expiry {
    /// No other mount ever changes the pool.
    #[default]
    Alone,
    /// This mount is the writer for now.
    Elected,
    /// A follower applies no commit before then. All that the kernel has expires at once, so it never mixes
    /// two commits.
    At(Instant),
}

impl Expiry {
    pub fn time_left(self) -> Duration {
        match self {
            Self::Alone => ALONE,
            Self::Elected => ELECTED,
            Self::At(end) => end.saturating_duration_since(Instant::now()),
        }
    }
}
