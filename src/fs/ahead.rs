//! Notices files that are read in order, and keeps the disks busy ahead of their readers.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Fs, Ino, Result, extents};
use crate::store::Early;

/// The kernel's own reading ahead makes the requests of a sequential reader longer than this.
const LEAST_READ: u64 = 32 << 10;
/// Requests that the kernel sends together may be served in any order.
const SLACK: u64 = 2 << 20;
/// Many programs look only at the start of a file.
const STARTS_AFTER: u64 = 2 << 20;
/// Two stripes by default, so every disk has work.
const MAX_WINDOW: u64 = 32 << 20;
const ALL_WINDOWS: u64 = 64 << 20;
const STEP: u64 = 4 << 20;
const MAX_STREAMS: usize = 16;
const MAX_EXTENTS: usize = 4096;
const IDLE: Duration = Duration::from_secs(10);

/// The one that was used longest ago is first.
#[derive(Default)]
pub struct Streams(Mutex<Vec<Stream>>);

struct Stream {
    ino: Ino,
    used: Instant,
    /// Bytes that have been read in order.
    run: u64,
    next: u64,
    /// Reading ahead has been started up to here.
    planned: u64,
    /// Shards, with the offset in the file up to which they are needed.
    held: VecDeque<(u64, Vec<Arc<Early>>)>,
}

impl Streams {
    /// Notes a read, and returns the range to read ahead now, if there is one.
    fn advance(&self, ino: Ino, read: Range<u64>) -> Option<Range<u64>> {
        let (mut streams, used) = (self.0.lock(), Instant::now());
        streams.retain(|stream| used - stream.used < IDLE);
        let follows = |s: &Stream| s.ino == ino && s.next.abs_diff(read.start) <= SLACK;
        let mut stream = match streams.iter().rposition(follows) {
            Some(at) => Stream { used, ..streams.remove(at) },
            None => Stream { ino, used, run: 0, next: 0, planned: 0, held: VecDeque::new() },
        };
        stream.run += read.end - read.start;
        stream.next = stream.next.max(read.end);
        stream.held.retain(|(end, _)| end.saturating_add(SLACK) > stream.next);

        let others = streams.iter().filter(|other| other.run >= STARTS_AFTER).count() as u64;
        let window = (2 * stream.run).min(MAX_WINDOW).min(ALL_WINDOWS / (others + 1));
        let ahead = stream.planned.max(stream.next)..stream.next.saturating_add(window);
        let is_due = stream.run >= STARTS_AFTER && ahead.end.saturating_sub(ahead.start) >= STEP;
        if is_due {
            stream.planned = ahead.end;
        }
        if streams.len() == MAX_STREAMS {
            // Reads at random must not push out a stream that is under way.
            let weakest = streams.iter().position(|other| other.run < STARTS_AFTER);
            streams.remove(weakest.unwrap_or(0));
        }
        streams.push(stream);
        is_due.then_some(ahead)
    }

    fn hold(&self, ino: Ino, end: u64, shards: Vec<Arc<Early>>) {
        let mut streams = self.0.lock();
        if let Some(stream) = streams.iter_mut().rfind(|s| s.ino == ino && s.planned >= end) {
            stream.held.push_back((end, shards));
        }
    }

    pub fn end(&self, ino: Ino) {
        self.0.lock().retain(|stream| stream.ino != ino);
    }
}

impl Fs {
    /// Stripes never change, so what is read ahead cannot go stale.
    pub(super) fn read_ahead(&self, ino: Ino, read: Range<u64>) -> Result<()> {
        let is_long = read.end.saturating_sub(read.start) >= LEAST_READ;
        let Some(ahead) = is_long.then(|| self.streams.advance(ino, read)).flatten() else {
            return Ok(());
        };
        let extents =
            self.meta.read(|v| extents::overlapping(v, ino, ahead.clone(), MAX_EXTENTS))?;
        let locations = extents.iter().filter_map(|e| Some(e.clip(ahead.clone())?.location));
        self.streams.hold(ino, ahead.end, self.meta.read_ahead(locations)?);
        Ok(())
    }
}
