//! Why an operation failed, in POSIX's terms where it has them.

use crate::error::PoolError;
use crate::format::FormatError;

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
    #[error("the filesystem is shutting down")]
    Closed,
    #[error(transparent)]
    Pool(#[from] PoolError),
}

impl From<FormatError> for FsError {
    fn from(error: FormatError) -> Self {
        Self::Pool(error.into())
    }
}

pub type Result<T, E = FsError> = std::result::Result<T, E>;
