//! Notices files that are read in order, and keeps the disks busy ahead of their readers.

use super::browse;
use super::error::Result;
use super::extents;
use crate::format::Ino;
use crate::prelude::*;
use crate::stripes::Prefetch;
use crate::volume::Volume;

/// The kernel's own readahead makes the requests of a sequential reader longer than this.
const LEAST_READ: u64 = 32 << 10;
/// Requests that the kernel sends together may be served in any order.
const SLACK: u64 = 2 << 20;
/// Readahead starts after this many bytes, since many programs look only at the start of a file.
const STARTS_AFTER: u64 = 2 << 20;
/// The most that is read ahead of one reader. It is two default stripes, so every disk has work.
const MAX_WINDOW: u64 = 32 << 20;
const ALL_WINDOWS: u64 = 64 << 20;
const STEP: u64 = 4 << 20;
/// A file with this many extents in one step is read ahead by half a window at a time, so that more pieces of
/// each shard go in one call.
const MANY_EXTENTS: usize = 128;
const MAX_STREAMS: usize = 16;
const MAX_EXTENTS: usize = 8192;
const IDLE: Duration = Duration::from_secs(10);

/// The one that was used longest ago is first.
#[derive(Default)]
pub struct Readahead(Mutex<Vec<ReadStream>>);

struct ReadStream {
    ino: Ino,
    used: Instant,
    /// Bytes that have been read in order.
    run: u64,
    next: u64,
    /// Readahead has been started up to here.
    planned: u64,
    is_fragmented: bool,
    /// Each step's reads, with the offset in the file up to which they are needed.
    held: VecDeque<(u64, Vec<Arc<Prefetch>>)>,
}

impl Readahead {
    /// Notes a read, and returns the range to read ahead now, if there is one.
    fn advance(&self, ino: Ino, read: Range<u64>) -> Option<Range<u64>> {
        let (mut streams, used) = (self.0.lock(), Instant::now());
        streams.retain(|stream| used - stream.used < IDLE);
        let follows = |s: &ReadStream| s.ino == ino && s.next.abs_diff(read.start) <= SLACK;
        let mut stream = match streams.iter().rposition(follows) {
            Some(at) => ReadStream { used, ..streams.remove(at) },
            None => ReadStream {
                ino,
                used,
                run: 0,
                next: 0,
                planned: 0,
                is_fragmented: false,
                held: VecDeque::new(),
            },
        };
        stream.run += read.end - read.start;
        stream.next = stream.next.max(read.end);
        stream.held.retain(|(end, _)| end.saturating_add(SLACK) > stream.next);

        let others = streams.iter().filter(|other| other.run >= STARTS_AFTER).count() as u64;
        let window = (2 * stream.run).min(MAX_WINDOW).min(ALL_WINDOWS / (others + 1));
        let range = stream.planned.max(stream.next)..stream.next.saturating_add(window);
        let step = if stream.is_fragmented { STEP.max(window / 2) } else { STEP };
        let is_due = stream.run >= STARTS_AFTER && range.end.saturating_sub(range.start) >= step;
        if is_due {
            stream.planned = range.end;
        }
        if streams.len() == MAX_STREAMS {
            // Reads at random must not push out a stream that is under way.
            let weakest = streams.iter().position(|other| other.run < STARTS_AFTER);
            streams.remove(weakest.unwrap_or(0));
        }
        streams.push(stream);
        is_due.then_some(range)
    }

    fn hold(&self, ino: Ino, end: u64, extents: usize, prefetches: Vec<Arc<Prefetch>>) {
        let mut streams = self.0.lock();
        if let Some(stream) = streams.iter_mut().rfind(|s| s.ino == ino && s.planned >= end) {
            stream.is_fragmented = extents >= MANY_EXTENTS;
            stream.held.push_back((end, prefetches));
        }
    }

    pub fn end(&self, ino: Ino) {
        self.0.lock().retain(|stream| stream.ino != ino);
    }

    /// Stripes never change, so what is read ahead cannot go stale.
    pub fn note_read(&self, volume: &Volume, ino: Ino, read: Range<u64>) -> Result<()> {
        let long = Some(read).filter(|read| read.end.saturating_sub(read.start) >= LEAST_READ);
        let Some(window) = long.and_then(|read| self.advance(ino, read)) else { return Ok(()) };
        let extents = volume.read(|view| {
            let (files, ino) = browse::resolve(view, ino)?;
            extents::overlapping(files, ino, window.clone(), MAX_EXTENTS)
        })?;
        let locations = extents.iter().filter_map(|e| Some(e.clip(window.clone())?.location));
        self.hold(
            ino,
            window.end,
            extents.len(),
            volume.data().prefetch(volume.kv(), locations.collect())?,
        );
        Ok(())
    }
}
