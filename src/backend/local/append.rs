//! Appends to a journal segment, into zeros that were written ahead where it can.
//!
//! Flushing blocks that a file has already costs about half as much as flushing its growth. The
//! file's length then no longer shows where its records end, so a mark follows them.

use std::io::SeekFrom;

use crate::backend::error::{DiskError, Result};
use crate::prelude::*;

/// Files grow to multiples of this.
const STEP: u64 = 128 << 10;
/// A shorter segment has had few flushes, and may get no more.
const PADDED_FROM: u64 = STEP / 8;
const MAX_PADDED_RECORD: u64 = STEP / 4;

fn end_mark(offset: u64) -> Vec<u8> {
    [&b"CFSE"[..], &offset.to_le_bytes()].concat()
}

/// Fails unless the file's records end at `offset`.
pub fn append(mut file: &File, offset: u64, bytes: &[u8]) -> Result<()> {
    // A `stat` would make the kernel keep the next write's time exactly, and so flush the inode.
    let len = file.seek(SeekFrom::End(0))?;
    if len != offset && !is_marked(file, offset)? {
        return Err(DiskError::Corrupt("the journal has the wrong length"));
    }
    // A part that was written must not stand in the way of another attempt.
    let write =
        |bytes: &[u8]| file.write_all_at(bytes, offset).inspect_err(|_| drop(file.set_len(offset)));
    let end = offset + bytes.len() as u64;
    let mut marked = [bytes, &end_mark(end)].concat();
    let marked_end = offset + marked.len() as u64;
    if marked_end > len && offset >= PADDED_FROM && bytes.len() as u64 <= MAX_PADDED_RECORD {
        marked.resize((marked_end.next_multiple_of(STEP) - offset) as usize, 0);
    } else if end >= len {
        return Ok(write(bytes)?);
    }
    match write(&marked).map_err(DiskError::from) {
        Err(DiskError::Full) => Ok(write(bytes)?),
        result => result,
    }
}

/// Up to `limit` bytes from `offset` on, without the mark and the zeros after the last record.
pub fn read_from(mut file: &File, offset: u64, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if !is_marked(file, offset)? {
        file.seek(SeekFrom::Start(offset))?;
        file.take(limit as u64).read_to_end(&mut bytes)?;
    }
    let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let is_mark = |&at: &usize| bytes[at..].starts_with(&end_mark(offset + at as u64));
    let mark = (end.saturating_sub(end_mark(0).len())..end).find(is_mark);
    bytes.truncate(mark.unwrap_or(bytes.len()));
    Ok(bytes)
}

fn is_marked(file: &File, offset: u64) -> io::Result<bool> {
    let mark = end_mark(offset);
    let mut found = vec![0; mark.len()];
    match file.read_exact_at(&mut found, offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| found == mark),
    }
}
