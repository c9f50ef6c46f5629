//! The records that `send` writes and `receive` reads.
//!
//! They name inodes and entries, never keys or paths. The receiver works out every count itself, so no
//! stream can make its metadata disagree with itself.

use super::extend::delimited;
use super::inode::{Ino, Inode};
use super::snapshot::SnapshotLabel;
use crate::prelude::*;

pub const STREAM_MAGIC: [u8; 12] = *b"coopfs send\n";
pub const STREAM_VERSION: u32 = 1;
/// The most bytes of a file in one record.
pub const MAX_STREAM_DATA: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StreamRecord {
    /// With no `base`, the stream has the whole snapshot.
    Begin {
        snapshot: SnapshotLabel,
        base: Option<SnapshotLabel>,
    },
    Unlink {
        directory: Ino,
        name: Bytes,
    },
    /// Sets an inode's attributes and size, and removes its extended attributes. If it `is_new`, nothing
    /// is kept of one with that number.
    Inode {
        ino: Ino,
        #[serde(with = "delimited")]
        inode: Inode,
        is_new: bool,
        target: Bytes,
    },
    Xattr {
        ino: Ino,
        name: Bytes,
        value: Bytes,
    },
    Hole {
        ino: Ino,
        range: Range<u64>,
    },
    Data {
        ino: Ino,
        offset: u64,
        bytes: Bytes,
    },
    Link {
        directory: Ino,
        name: Bytes,
        ino: Ino,
    },
    /// Inodes that have no name by now are deleted.
    End,
}
