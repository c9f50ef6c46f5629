//! Reads a file without sleeping. A fast disk answers sooner than another thread can be woken to ask it.

use std::io::IoSliceMut;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, fstatfs, openat2};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use crate::prelude::*;

const POLL: Duration = Duration::from_micros(400);
/// ext4 and XFS, which keep the place of a file of a few extents in its inode. Others may have to wait for
/// their disk or their server just to open the file, or to begin the read.
const FILESYSTEMS: [u32; 2] = [0xEF53, 0x5846_5342];

pub fn is_supported(directory: &File) -> bool {
    fstatfs(directory).is_ok_and(|found| FILESYSTEMS.contains(&(found.f_type as u32)))
}

/// `None` unless the file's inode is cached, and its bytes come within [`POLL`].
pub fn read(path: &Path, range: Range<usize>) -> Option<Bytes> {
    // A new access time could wait for the filesystem's journal.
    let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
    let (mut bytes, mut done, started) = (vec![0; range.len()], 0, Instant::now());
    while done < bytes.len() {
        let (rest, offset) = (&mut [IoSliceMut::new(&mut bytes[done..])], range.start + done);
        // The first call that finds the bytes missing has the kernel fetch them.
        match preadv2(&file, rest, offset as u64, ReadWriteFlags::NOWAIT) {
            Ok(len @ 1..) => done += len,
            Err(Errno::AGAIN) if started.elapsed() < POLL => thread::yield_now(),
            _ => return None,
        }
    }
    Some(bytes.into())
}
