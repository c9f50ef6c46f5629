//! `SEEK_DATA` and `SEEK_HOLE`. What the filesystem takes for a hole may have pages in the kernel.

use super::cache::WriteBack;
use crate::format::Ino;
use crate::fs::{Fs, FsError, Result};

pub fn seek(fs: &Fs, ino: Ino, offset: i64, whence: i32, write_back: WriteBack) -> Result<u64> {
    let size = fs.attributes(ino)?.size;
    let mut at = u64::try_from(offset).ok().filter(|&at| at < size).ok_or(FsError::PastEnd)?;
    let end_of_hole = |start| {
        write_back(start..fs.next_data(ino, start..size)?);
        fs.next_data(ino, start..size)
    };
    match whence {
        libc::SEEK_DATA => Some(end_of_hole(at)?).filter(|&at| at < size).ok_or(FsError::PastEnd),
        libc::SEEK_HOLE => loop {
            at = fs.next_hole(ino, at..size)?;
            if at == size || end_of_hole(at)? > at {
                return Ok(at);
            }
        },
        _ => Err(FsError::Invalid),
    }
}
