//! One sled database, wrapped so that its failures become errors.

use super::contain::contain;
use super::leaves::{LeafDigest, Leaves};
use std::ops::Bound;

use super::manifest::DatabaseDir;
use super::range::{Entries, KeyRange};
use super::values::ValueCipher;
use crate::crypto::PoolKey;
use crate::format::Change;
use crate::prelude::*;

const LEAF_FANOUT: usize = 64;
const CACHE_BYTES: usize = 64 << 20;
/// A batch locks and loads all of its leaves at once.
const BATCH_KEYS: usize = 512;
/// sled's cache size does not bound what is unflushed.
const MAX_UNFLUSHED_KEYS: usize = 50_000;
/// sled's own flusher aborts the process on an I/O error. Turning it off makes every dropped
/// iterator flush, so it stays on with an interval that never ends.
const NEVER_MS: usize = usize::MAX / 2;

/// sled never evicts a leaf that it has written, so it is reopened once there are this many, about
/// 100 MiB. A large database may have a part of all its leaves, since it takes longer to reopen.
const MAX_WRITTEN_LEAVES: usize = 40_000;
const WRITTEN_PART: usize = 16;
/// What a leaf of usual values takes in memory. A large value counts as that many more leaves.
const LEAF_BYTES: usize = 2560;
/// A range of up to this many keys is walked only once.
const FEW_KEYS: usize = 4;
const LARGE_VALUE: usize = 128;

type Db = sled::Db<LEAF_FANOUT>;

/// A sled handle serves one thread at a time, so each kind of work has its own.
pub struct SledTree {
    pub directory: DatabaseDir,
    pub key: Option<Arc<PoolKey>>,
    cipher: Option<ValueCipher>,
    /// Those that no lookup is using. There are as many in all as lookups have ever overlapped.
    /// A handle is too large to move for each lookup.
    readers: Mutex<Vec<Box<Db>>>,
    /// It is only cloned.
    template: Mutex<Db>,
    writer: Mutex<Db>,
    flusher: Mutex<Db>,
    unflushed_keys: AtomicUsize,
    large_bytes_written: AtomicUsize,
    holds_too_much: AtomicBool,
    /// After one failed flush, sled hangs in the next one, and in `drop`.
    dead: AtomicBool,
    /// Comes after sled's handles, so that it is dropped once sled has closed.
    manifest_writer: Mutex<ManifestWriter>,
}

/// Keeps the manifest in step with sled's files.
struct ManifestWriter {
    directory: DatabaseDir,
    leaves: Leaves,
    is_closing: bool,
}

impl ManifestWriter {
    fn write(&mut self) -> io::Result<()> {
        self.leaves.catch_up()?;
        if !self.leaves.is_at_end()? {
            return Err(io::Error::other("its log is damaged"));
        }
        self.directory.write_manifest(self.leaves.digest(), self.is_closing);
        Ok(())
    }
}

impl Drop for ManifestWriter {
    fn drop(&mut self) {
        if self.is_closing {
            let _ = self.write();
        }
    }
}

impl SledTree {
    /// `verified` is the table of leaves that its files were found to have. A new database has
    /// none.
    pub fn open(
        directory: DatabaseDir,
        verified: Option<LeafDigest>,
        key: Option<Arc<PoolKey>>,
    ) -> io::Result<Self> {
        let config = sled::Config::new()
            .path(directory.path())
            .cache_capacity_bytes(CACHE_BYTES)
            .zstd_compression_level(1)
            .flush_every_ms(Some(NEVER_MS));
        let db: Db = contain(|| config.open())?;
        let leaves = Leaves::load(&directory.path())?;
        if verified.is_some_and(|verified| verified.sum != leaves.digest().sum) {
            return Err(io::Error::other("it has misread its logs"));
        }
        let mut manifest_writer =
            ManifestWriter { directory: directory.clone(), leaves, is_closing: false };
        if verified.is_some() {
            manifest_writer.write()?;
        }
        let [template, writer, flusher] = [db.clone(), db.clone(), db].map(Mutex::new);
        let (readers, unflushed_keys, large_bytes_written, holds_too_much, dead) =
            Default::default();
        let manifest_writer = Mutex::new(manifest_writer);
        Ok(Self {
            directory,
            cipher: key.clone().map(ValueCipher::new),
            key,
            readers,
            template,
            writer,
            flusher,
            unflushed_keys,
            large_bytes_written,
            holds_too_much,
            dead,
            manifest_writer,
        })
    }

    /// The first failure is the end of this database.
    fn guard<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if self.dead.load(Ordering::Relaxed) {
            return Err(io::Error::other("it has failed before"));
        }
        contain(call).inspect_err(|_| self.abandon())
    }

    /// Whether it is due to be reopened, as of the last flush.
    pub fn holds_too_much(&self) -> bool {
        self.holds_too_much.load(Ordering::Relaxed)
    }

    #[cfg(test)]
    pub fn leaves_visited(&self) -> u64 {
        let stats = self.template.lock().stats().cache;
        stats.cache_hits + stats.cache_misses
    }

    pub fn abandon(&self) {
        self.dead.store(true, Ordering::Relaxed);
    }

    fn with_reader<T>(&self, call: impl FnOnce(&Db) -> T) -> T {
        let idle = self.readers.lock().pop();
        let reader = idle.unwrap_or_else(|| self.template.lock().clone().into());
        let result = call(&reader);
        self.readers.lock().push(reader);
        result
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<sled::InlineArray>> {
        self.guard(|| {
            self.with_reader(|db| db.get(key))?.map(|value| self.decrypt(key, value)).transpose()
        })
    }

    fn decrypt(&self, key: &[u8], stored: sled::InlineArray) -> io::Result<sled::InlineArray> {
        match &self.cipher {
            Some(cipher) => cipher.decrypt(key, &stored),
            None => Ok(stored),
        }
    }

    /// sled keeps the leaves that a batch has emptied. Going up, it passes any end and walks through all such
    /// leaves to the next key, and going down it stops. So a walk up first finds its last keys.
    pub fn walk(self: Arc<Self>, range: &KeyRange) -> Box<dyn Entries<io::Error>> {
        if range.descending || range.high == Bound::Unbounded {
            return Box::new(self.walk_to_next_key(range));
        }
        let down = self.clone().walk_to_next_key(&KeyRange { descending: true, ..range.clone() });
        let mut last: Vec<_> = match down.take(FEW_KEYS + 1).collect() {
            Ok(last) => last,
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        last.reverse();
        let Some((end, _)) = last.first().filter(|_| last.len() > FEW_KEYS).cloned() else {
            return Box::new(last.into_iter().map(Ok));
        };
        let first = self.walk_to_next_key(&KeyRange { high: Bound::Unbounded, ..range.clone() });
        Box::new(
            first
                .take_while(move |entry| entry.as_ref().map_or(true, |(key, _)| *key < end))
                .chain(last.into_iter().map(Ok)),
        )
    }

    /// A short-lived iterator never tells sled's cache of the leaves that it loads, so they would
    /// stay in memory for good. A lookup in each leaf does.
    fn walk_to_next_key(self: Arc<Self>, range: &KeyRange) -> impl Entries<io::Error> + use<> {
        let _ = range.first_key().map(|key| self.get(key));
        let mut entries = self.with_reader(|db| db.range::<&[u8], _>(range.bounds()));
        let (descending, mut count) = (range.descending, 0);
        std::iter::from_fn(move || {
            let next = self.guard(|| {
                let found = if descending { entries.next_back() } else { entries.next() };
                let Some((key, value)) = found.transpose()? else { return Ok(None) };
                if count % (LEAF_FANOUT / 8) == 0 {
                    self.get(&key)?;
                }
                count += 1;
                Ok(Some((key[..].into(), self.decrypt(&key, value)?)))
            });
            next.transpose()
        })
    }

    /// In order but not atomically: a crash keeps some prefix.
    pub fn apply<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) -> io::Result<()> {
        for chunk in &changes.into_iter().chunks(BATCH_KEYS) {
            let (mut batch, mut count) = (sled::Batch::default(), 0);
            for (key, value) in chunk {
                match (value, &self.cipher) {
                    (Some(value), Some(cipher)) => batch.insert(key, cipher.encrypt(key, value)),
                    (Some(value), None) => batch.insert(key, value),
                    (None, _) => batch.remove(key),
                }
                let large = value.map(<[u8]>::len).filter(|&len| len >= LARGE_VALUE).unwrap_or(0);
                self.large_bytes_written.fetch_add(large, Ordering::Relaxed);
                count += 1 + large / LARGE_VALUE;
            }
            self.guard(|| self.writer.lock().apply_batch(batch))?;
            if self.unflushed_keys.fetch_add(count, Ordering::Relaxed) > MAX_UNFLUSHED_KEYS {
                self.flush()?;
            }
        }
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        let flusher = self.flusher.lock();
        self.guard(|| {
            if self.unflushed_keys.swap(0, Ordering::Relaxed) > 0 {
                flusher.flush()?;
                let mut manifest_writer = self.manifest_writer.lock();
                manifest_writer.write()?;
                let (all, written) = manifest_writer.leaves.counts();
                let held = written + self.large_bytes_written.load(Ordering::Relaxed) / LEAF_BYTES;
                // Salts and tags make a leaf about twice as large.
                let most = MAX_WRITTEN_LEAVES / if self.cipher.is_some() { 2 } else { 1 };
                self.holds_too_much.store(held > most.max(all / WRITTEN_PART), Ordering::Relaxed);
            }
            flusher.check_error()
        })
    }
}

impl Drop for SledTree {
    fn drop(&mut self) {
        // sled flushes when its last handle goes, and aborts or hangs if that fails.
        if self.flush().is_err() || !self.directory.can_take_a_flush() {
            mem::forget(self.template.get_mut().clone());
        } else {
            self.manifest_writer.get_mut().is_closing = true;
        }
    }
}
