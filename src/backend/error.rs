//! What can go wrong with one disk.

use crate::code::CodeError;
use crate::format::Epoch;
use crate::prelude::*;
use crate::sys::in_words;

/// The process that has a disk locked, by its id if that can be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockHolder(pub Option<u32>);

impl fmt::Display for LockHolder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Some(pid) => write!(f, "process {pid}"),
            None => f.write_str("another process"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("the disk is no longer there")]
    Gone,
    #[error("{0} is using the disk")]
    InUse(LockHolder),
    #[error("the disk did not answer in time")]
    Timeout,
    #[error("the disk is full")]
    Full,
    #[error("a file is missing")]
    Missing,
    #[error("a file is damaged: {0}")]
    Corrupt(&'static str),
    #[error("repair failed: {0}")]
    Repair(#[from] CodeError),
    #[error("its server cannot be reached: {0}")]
    Unreachable(String),
    #[error("its server refuses: {0}")]
    Refused(String),
    #[error("its server is too old for the pool's format; update coopfs there, and restart it")]
    OldServer,
    #[error("it is fenced: a later mount (epoch {}) has taken over", .0.0)]
    Fenced(Epoch),
    #[error("messages did not reach it{}", .0.iter().map(|node| format!(" from node {node}")).join(" or"))]
    Undelivered(Vec<usize>),
    #[error("{}", in_words(.0))]
    Io(io::Error),
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Corrupt("it is cut short"),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error),
        }
    }
}

pub type Result<T, E = DiskError> = std::result::Result<T, E>;
