//! The sled index, which serves every lookup and is never the only copy of anything.

use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Bound;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use itertools::Itertools;
use parking_lot::Mutex;

use super::changes::Change;

const LEAF_FANOUT: usize = 64;
const CACHE_BYTES: usize = 64 << 20;
/// A batch locks and loads all of its leaves at once.
const BATCH_KEYS: usize = 512;
/// sled's cache size does not bound what is unflushed.
const MAX_UNFLUSHED_KEYS: usize = 50_000;
/// sled's own flusher aborts the process on an I/O error. Turning it off makes every dropped
/// iterator flush, so it stays on with an interval that never ends.
const NEVER_MS: usize = usize::MAX / 2;

type Db = sled::Db<LEAF_FANOUT>;
pub type Entry = (Vec<u8>, Vec<u8>);

/// A sled handle serves one thread at a time, so each kind of work has its own.
pub struct Index {
    reader: Mutex<Db>,
    writer: Mutex<Db>,
    flusher: Mutex<Db>,
    unflushed_keys: AtomicUsize,
    /// After one failed flush, sled hangs in the next one, and in `drop`.
    dead: AtomicBool,
}

impl Index {
    pub fn open(path: &Path) -> io::Result<Self> {
        let config = sled::Config::new()
            .path(path)
            .cache_capacity_bytes(CACHE_BYTES)
            .flush_every_ms(Some(NEVER_MS));
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()));
        let db: Db = opened.map_err(|_| io::Error::other("sled panicked"))??;
        let [reader, writer, flusher] = [db.clone(), db.clone(), db].map(Mutex::new);
        Ok(Self { reader, writer, flusher, unflushed_keys: 0.into(), dead: false.into() })
    }

    pub fn create_empty(path: &Path) -> io::Result<Self> {
        match std::fs::remove_dir_all(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Self::open(path),
        }
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<impl AsRef<[u8]> + use<>>> {
        self.reader.lock().get(key)
    }

    /// Entries from `start` on. There is no end, because sled would walk on past it to the last
    /// leaf: the caller stops at the first key that it does not want.
    pub fn rising(&self, start: &[u8]) -> impl Iterator<Item = io::Result<Entry>> + use<'_> {
        let entries = self.reader.lock().range(start..);
        self.evictable(start, entries)
    }

    /// Entries from `last` down to `first`.
    pub fn falling(
        &self,
        first: &[u8],
        last: &[u8],
    ) -> impl Iterator<Item = io::Result<Entry>> + use<'_> {
        let entries =
            self.reader.lock().range::<&[u8], _>((Bound::Included(first), Bound::Included(last)));
        self.evictable(last, entries.rev())
    }

    /// A short-lived iterator never tells sled's cache of the leaves that it loads, so they would
    /// stay in memory for good. A lookup in each leaf does.
    fn evictable<T: AsRef<[u8]>, I: Iterator<Item = io::Result<(T, T)>>>(
        &self,
        start: &[u8],
        entries: I,
    ) -> impl Iterator<Item = io::Result<Entry>> + use<'_, T, I> {
        let _ = self.get(start);
        entries.enumerate().map(|(number, entry)| {
            let (key, value) = entry?;
            if number % (LEAF_FANOUT / 8) == 0 {
                self.get(key.as_ref())?;
            }
            Ok((key.as_ref().to_vec(), value.as_ref().to_vec()))
        })
    }

    /// In order but not atomically: a crash keeps some prefix.
    pub fn apply<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) -> io::Result<()> {
        for chunk in &changes.into_iter().chunks(BATCH_KEYS) {
            self.check_alive()?;
            let (mut batch, mut count) = (sled::Batch::default(), 0);
            for (key, value) in chunk {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(key),
                }
                count += 1;
            }
            self.writer.lock().apply_batch(batch)?;
            if self.unflushed_keys.fetch_add(count, Ordering::Relaxed) > MAX_UNFLUSHED_KEYS {
                self.flush()?;
            }
        }
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        let flusher = self.flusher.lock();
        self.check_alive()?;
        if self.unflushed_keys.swap(0, Ordering::Relaxed) > 0 {
            flusher.flush().inspect_err(|_| self.dead.store(true, Ordering::Relaxed))?;
        }
        Ok(())
    }

    fn check_alive(&self) -> io::Result<()> {
        match self.dead.load(Ordering::Relaxed) {
            true => Err(io::Error::other("an earlier write to it failed")),
            false => Ok(()),
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        // sled flushes when its last handle goes, and aborts or hangs if that fails.
        if self.flush().is_err() || self.reader.get_mut().check_error().is_err() {
            mem::forget(self.reader.get_mut().clone());
        }
    }
}
