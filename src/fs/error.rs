//! Why an operation failed, in POSIX's terms where it has them.

use bytesize::ByteSize;

use crate::error::PoolError;
use crate::format::{FormatError, MAX_SNAPSHOTS, SnapshotName};
use crate::prelude::*;

#[derive(Debug, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("not permitted")]
    NotPermitted,
    #[error("invalid argument")]
    Invalid,
    #[error("not supported")]
    Unsupported,
    #[error("this mount hides extended attributes")]
    XattrsHidden,
    #[error("no such ioctl")]
    UnknownIoctl,
    #[error("the offset is at or past the end")]
    PastEnd,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the name or the result is too long")]
    OutOfRange,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("the file has no room for more attributes")]
    AttributesFull,
    #[error("a snapshot cannot be changed")]
    ReadOnly,
    #[error("a file in a snapshot cannot be linked or moved; copy it")]
    CrossesSnapshots,
    #[error("the file or its snapshot has been deleted")]
    Stale,
    #[error("the pool is receiving a snapshot, and takes no changes until that has ended")]
    Restoring,
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error("this mount stopped being the writer before its last changes were committed")]
    ChangesLost,
    #[error("the filesystem is shutting down")]
    Closed,
    #[error(transparent)]
    Pool(#[from] PoolError),
}

/// Why a command on snapshots was refused.
#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("there is no snapshot `{0}`; `coopfs snapshot list` names them")]
    NotFound(SnapshotName),
    #[error("there is a snapshot `{0}` already; delete it, or choose another name")]
    Exists(SnapshotName),
    #[error("snapshot `{0}` is being sent, or a receive builds on it; wait for that, or stop it")]
    InUse(SnapshotName),
    #[error("the pool has {MAX_SNAPSHOTS} snapshots, which is the most; delete some")]
    TooMany,
    #[error("the pool has used up its numbers for snapshots")]
    NoNumbers,
    #[error(
        "the pool is still being rolled back to `{0}`; run `coopfs snapshot rollback` again to finish that"
    )]
    BeingRestored(SnapshotName),
    #[error("the rollback needs about {} for metadata; delete files or other snapshots", ByteSize(*.0))]
    NoRoom(u64),
    #[error("{0:?} cannot be read ({1}); `coopfs status` lists the damaged files")]
    Unreadable(String, PoolError),
    #[error("this is no stream of `coopfs send`")]
    NotAStream,
    #[error("the stream is empty; did `coopfs send` fail?")]
    Empty,
    #[error("the stream has version {0}, which needs a newer coopfs")]
    Version(u32),
    #[error("the stream is cut short; send it again")]
    Cut,
    #[error("the stream is damaged: {0}")]
    Damaged(String),
    #[error("the stream has failed: {0}")]
    Io(io::Error),
    #[error("the pool has received `{0}` already")]
    AlreadyReceived(SnapshotName),
    #[error(
        "the stream builds on the sender's snapshot `{0}`, which this pool does not have; send it --since one that both have"
    )]
    WrongBase(SnapshotName),
    #[error(
        "this pool differs from the stream's base `{0}`, for example at {1:?}; if it has received a later snapshot, send --since that, and otherwise undo its changes with `coopfs snapshot rollback`"
    )]
    Changed(SnapshotName, String),
    #[error(
        "the stream has a whole snapshot, and this pool has files; use an empty one, or send --since a snapshot that both have"
    )]
    NotEmpty,
    #[error("a deleted file is still open in this pool, and the stream needs its number; close it")]
    StillOpen,
}

impl From<FormatError> for FsError {
    fn from(error: FormatError) -> Self {
        Self::Pool(error.into())
    }
}

pub type Result<T, E = FsError> = std::result::Result<T, E>;
