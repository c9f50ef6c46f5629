//! Directories that are open, and the part of a listing that fits in one reply.
//!
//! Entries come with their attributes, which cost far less here than in a lookup each.

use fuser::{FileHandle, FopenFlags, INodeNo, ReplyDirectoryPlus};

use super::convert::{attributes, generation};
use super::expiry::Expiry;
use super::handle::Handle;
use super::reply::{OPENED, ttl_of};
use super::served::Demotions;
use crate::format::{Cookie, Ino, Inode};
use crate::fs::{CONTROL, CONTROL_NAME, Fs, Name, Result};
use crate::prelude::*;

/// A listing's offsets 1 and 2 are `.` and `..`, and cookies follow.
const DOTS: u64 = 2;

/// The most threads that are remembered to be looking for the name of `.coopfs`.
const MAX_SEEKERS: usize = 64;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    /// A listing ends with the last entry that was there when it began. Otherwise a program that
    /// adds or renames an entry for each that it reads would never finish.
    ends: Mutex<HashMap<FileHandle, Cookie>>,
    seekers: Mutex<VecDeque<u32>>,
    /// The one handle of each directory that uses the kernel's copy of its listing. A second, with an
    /// earlier end, could mark that copy as whole when it lacks the newest entries.
    caching: Mutex<HashMap<Ino, FileHandle>>,
}

impl Listings {
    pub fn open(&self, opened: Demotions) -> FileHandle {
        let number = self.opened.fetch_add(1, Ordering::Relaxed);
        Handle { opened, is_synchronous: false, number }.into()
    }

    /// The flags that let a new handle use the kernel's copy of the listing, if it may.
    pub fn offer_cache(&self, fs: &Fs, ino: Ino, handle: FileHandle, thread: u32) -> FopenFlags {
        // Snapshots come and go without the kernel's knowledge.
        let may_cache = ino.snapshot().is_none()
            && !self.seekers.lock().contains(&thread)
            && *self.caching.lock().entry(ino).or_insert(handle) == handle;
        let Some(Ok(directory)) = may_cache.then(|| fs.attributes(ino)) else {
            return FopenFlags::empty();
        };
        // A listing that begins in the cache is first heard of in its middle.
        self.ends.lock().insert(handle, Cookie(directory.last_cookie));
        FopenFlags::FOPEN_CACHE_DIR | OPENED
    }

    pub fn release(&self, ino: Ino, handle: FileHandle) {
        self.ends.lock().remove(&handle);
        let mut caching = self.caching.lock();
        if caching.get(&ino) == Some(&handle) {
            caching.remove(&ino);
        }
    }

    /// To open a directory by its handle, the kernel asks for the parent of each one above it, and then seeks
    /// its name in a listing. So the thread that has asked for the parent of `.coopfs` is shown that, once.
    pub fn note_parent_lookup(&self, ino: Ino, thread: u32) {
        if ino == CONTROL {
            let mut seekers = self.seekers.lock();
            seekers.truncate(MAX_SEEKERS);
            seekers.push_front(thread);
        }
    }

    fn take_seeker(&self, thread: u32) -> bool {
        let mut seekers = self.seekers.lock();
        seekers.iter().position(|&it| it == thread).and_then(|at| seekers.remove(at)).is_some()
    }

    pub fn fill(
        &self,
        (fs, expiry): (&Fs, Expiry),
        ino: Ino,
        handle: FileHandle,
        (offset, thread): (u64, u32),
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let directory = fs.attributes(ino)?;
        let known = self.ends.lock().get(&handle).copied().filter(|_| offset > 0);
        let end = known.unwrap_or(Cookie(directory.last_cookie));
        self.ends.lock().insert(handle, end);
        let mut add = |next, name: &[u8], found: (Ino, Inode)| {
            let ttl = ttl_of(Name { directory: ino, name }, expiry);
            !reply.add(
                INodeNo(found.0.0),
                next,
                OsStr::from_bytes(name),
                &ttl,
                &attributes(found),
                generation(found),
            )
        };
        if (ino, offset) == (Ino::ROOT, 0) && self.take_seeker(thread) {
            add(
                DOTS,
                CONTROL_NAME.as_bytes(),
                fs.lookup(Name { directory: ino, name: CONTROL_NAME.as_bytes() })?,
            );
            return Ok(());
        }
        if offset < DOTS {
            // The kernel takes only the number and the kind of these two.
            let dots = [(1, ino, "."), (2, fs.parent_of(ino)?, "..")];
            for (next, ino, name) in dots.into_iter().skip(offset as usize) {
                if !add(next, name.as_bytes(), (ino, directory)) {
                    return Ok(());
                }
            }
        }
        fs.list(ino, Cookie(offset.saturating_sub(DOTS)), |cookie, name, found| {
            cookie.0 <= end.0 && add(cookie.0 + DOTS, name, found)
        })
    }
}
