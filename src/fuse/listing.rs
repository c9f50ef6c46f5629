//! Directories that are open, and the part of a listing that fits in one reply.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, FileType, INodeNo, ReplyDirectory};
use parking_lot::Mutex;

use super::convert;
use crate::fs::{Cookie, Fs, Ino, Result};

/// A listing's offsets 1 and 2 are `.` and `..`, and cookies follow.
const DOTS: u64 = 2;
const SMALLEST_DIRENT: usize = 32;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    /// A listing ends with the last entry that was there when it began. Otherwise a program that
    /// adds or renames an entry for each that it reads would never finish.
    ends: Mutex<HashMap<FileHandle, Cookie>>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Ordering::Relaxed))
    }

    pub fn release(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
    }

    pub fn fill(
        &self,
        fs: &Fs,
        ino: Ino,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let known = self.ends.lock().get(&handle).copied().filter(|_| offset > 0);
        let end = known.map_or_else(|| fs.attributes(ino).map(|d| Cookie(d.last_cookie)), Ok)?;
        self.ends.lock().insert(handle, end);
        if offset < DOTS {
            let dots = [(1, ino, "."), (2, fs.parent_of(ino)?, "..")];
            for (next, ino, name) in dots.into_iter().skip(offset as usize) {
                if reply.add(INodeNo(ino.0), next, FileType::Directory, name) {
                    return Ok(());
                }
            }
        }
        let (after, limit) =
            (Cookie(offset.saturating_sub(DOTS)), reply.remaining_capacity() / SMALLEST_DIRENT);
        for (cookie, entry) in fs.list(ino, after, limit)? {
            let (kind, name) = (convert::file_type(entry.kind), OsStr::from_bytes(&entry.name));
            if cookie.0 > end.0 || reply.add(INodeNo(entry.ino.0), cookie.0 + DOTS, kind, name) {
                break;
            }
        }
        Ok(())
    }
}
