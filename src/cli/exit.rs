//! The exit codes.

use crate::admin::PoolState;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::FromRepr)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    DataLost = 4,
    Unavailable = 5,
}

impl From<PoolState> for Exit {
    fn from(state: PoolState) -> Self {
        match state {
            PoolState::Healthy => Self::Done,
            PoolState::Degraded | PoolState::Repairing => Self::Degraded,
            PoolState::Damaged => Self::DataLost,
            PoolState::Unavailable => Self::Unavailable,
        }
    }
}
