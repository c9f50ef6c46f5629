//! The index, which serves every lookup and is never the only copy of anything.
//!
//! It repairs itself: a call that fails rebuilds it from the checkpoint and the journal, and is
//! made again. It lives in sled, or in memory while its directory cannot hold it.

mod contain;
mod leaves;
mod manifest;
mod memory;
mod range;
mod store;
mod tree;
mod values;
mod watch;

use std::fmt::Display;

pub use contain::{is_panic_contained, watch_for_endless_retries};
use manifest::IndexRoot;
#[cfg(any(test, fuzzing))]
pub use manifest::Manifest;
pub use range::{Entries, KeyRange};
use store::{APPLIED, IndexStore, OnRebuild};
use tree::SledTree;
pub use watch::ChangedKeys;

use crate::crypto::PoolKey;
use crate::error::{PoolError, Result};
use crate::format::{
    Ino, Inode, InodePart, Key, KeyBytes, KeyName, Lsn, PackedChanges, Table, decode_value,
};
use crate::journal::{Journal, Metadata};
use crate::prelude::*;

/// A database that failed cannot be closed, and keeps its cache. Past this many, the index stays
/// in memory until the next mount.
const MAX_FAILURES: usize = 8;
/// The least time between two rebuilds, if the first did not end up in sled.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// sled's size for each byte of checkpoint, at most.
const GROWTH: u64 = 2;
const ENCRYPTED_GROWTH: u64 = 4;

const ENTRIES_PER_PAGE: usize = 1024;
const CACHED_INODES: usize = 1 << 15;

pub struct Index {
    journal: Arc<Journal>,
    /// `None` keeps the index in memory.
    root: Option<IndexRoot>,
    /// The number counts replacements, so that callers who all saw one fail replace it once.
    current: RwLock<(IndexStore, u64)>,
    /// Held by whoever changes or replaces the store.
    writing: Mutex<Attempts>,
    is_full: AtomicBool,
    /// Read-locked for each page of a scan of all keys, which can take too long to keep sled open for.
    paging: RwLock<()>,
    /// With the version of the store that each came from. No lookup of a key overlaps a change to it,
    /// since the key-value store hides the keys of a commit from before it until after.
    inodes: quick_cache::sync::Cache<KeyBytes, (u64, Inode)>,
}

/// How to open the index.
#[derive(Clone, Copy, Default)]
pub struct IndexOptions<'a> {
    /// `None` keeps it in memory.
    pub directory: Option<&'a Path>,
    pub on_rebuild: OnRebuild<'a>,
    /// Gives the store of an earlier index. That saves opening sled, which takes the longer the more it holds.
    pub inherit: Option<&'a dyn Fn() -> Option<HandedOver>>,
}

impl<'a> IndexOptions<'a> {
    pub fn at(directory: &'a Path) -> Self {
        Self { directory: Some(directory), ..Self::default() }
    }
}

pub struct HandedOver(IndexStore);

/// Puts all keys into an empty store.
type Fill<'a> = &'a dyn Fn(&mut IndexStore) -> Result<()>;

#[derive(Default)]
struct Attempts {
    failures: usize,
    last_tried: Option<Instant>,
    last_failed: Option<Instant>,
    closed: bool,
    rebuilds: u64,
    watcher: Weak<ChangedKeys>,
}

impl Index {
    /// Brings the index to the head of the journal, whose records since its base are `lsns`.
    pub fn open(journal: Arc<Journal>, options: IndexOptions, lsns: &HashSet<Lsn>) -> Result<Self> {
        let root = options.directory.map(|path| IndexRoot(path.to_owned()));
        let (current, (writing, is_full, paging)) =
            (RwLock::new((IndexStore::Closed, 0)), <_>::default());
        let inodes = quick_cache::sync::Cache::new(CACHED_INODES);
        let index = Self { journal, root, current, writing, is_full, paging, inodes };
        let inherited =
            options.inherit.and_then(|inherit| inherit()).map(|HandedOver(store)| store);
        let reused = inherited.map_or_else(|| index.open_trusted(), Ok).and_then(|store| {
            let applied = store.applied().map_err(|error| error.to_string())?;
            let applied = applied.filter(|lsn| lsns.contains(lsn));
            let applied = applied.ok_or("it is from another point in history")?;
            index.journal.extend_to(applied);
            let replayed = store.replay(index.journal.devices(), &index.journal.live(), applied);
            replayed.map(|()| store).map_err(|error| error.to_string())
        });
        match reused {
            Ok(store) => index.install(store),
            Err(why) => index.rebuild(&mut index.writing.lock(), why, options.on_rebuild)?,
        }
        index.check_space();
        Ok(index)
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.current().0, IndexStore::Closed)
    }

    /// Closes the index, and leaves its store open.
    pub fn hand_over(&self) -> Option<HandedOver> {
        let mut attempts = self.writing.lock();
        attempts.closed = true;
        Some(self.swap(IndexStore::Closed))
            .filter(|store| !matches!(store, IndexStore::Closed))
            .map(HandedOver)
    }

    fn open_trusted(&self) -> Result<IndexStore, String> {
        IndexStore::open_trusted(self.root.as_ref().ok_or("it has no directory")?, self.pool_key())
    }

    /// A change is on its way to the disks, so no task may sleep through it.
    pub(super) fn note_use(&self) {
        self.journal.devices().standby().note_use();
    }

    fn pool_key(&self) -> Option<Arc<PoolKey>> {
        self.journal.devices().key().cloned()
    }

    /// The name of one of this inode's entries or attributes. sled stores keys as they are, so in an
    /// encrypted pool none may hold a name.
    pub fn key_name<'a>(&self, ino: Ino, name: &'a [u8]) -> KeyName<'a> {
        self.journal
            .devices()
            .key()
            .map_or(KeyName::Plain(name), |key| KeyName::Hashed(key.hash_name(ino, name)))
    }

    fn current(&self) -> (IndexStore, u64) {
        self.current.read().clone()
    }

    fn swap(&self, store: IndexStore) -> IndexStore {
        let mut current = self.current.write();
        current.1 += 1;
        std::mem::replace(&mut current.0, store)
    }

    fn install(&self, store: IndexStore) {
        let kept =
            if let IndexStore::Sled(tree) = &store { Some(tree.directory.clone()) } else { None };
        if let IndexStore::Sled(old) = self.swap(store) {
            old.abandon();
        }
        self.root.iter().for_each(|root| root.clear(kept.as_ref()));
    }

    /// The index that is there goes only once the new one is whole.
    fn rebuild(&self, attempts: &mut Attempts, why: impl Display, watch: OnRebuild) -> Result<()> {
        if attempts.closed || attempts.last_failed.is_some_and(|at| at.elapsed() < RETRY_DELAY) {
            return Err(io::Error::other(why.to_string()).into());
        }
        if self.journal.live().head().number > 0 && self.root.is_some() {
            log::warn!("rebuilding the index from the disks: {why}");
        }
        attempts.failures += usize::from(matches!(self.current().0, IndexStore::Sled(_)));
        let built = Metadata::latest(&self.journal)
            .and_then(|metadata| self.build(attempts, &|store| store.fill(&metadata, watch)));
        attempts.last_tried = Some(Instant::now());
        attempts.rebuilds += 1;
        built
            .map(|store| self.install(store))
            .inspect_err(|_| attempts.last_failed = attempts.last_tried)
    }

    fn build(&self, attempts: &mut Attempts, fill: Fill) -> Result<IndexStore> {
        if let Some(root) = self.root.as_ref().filter(|_| self.fits_sled(attempts)) {
            match build_sled(root, self.pool_key(), fill) {
                Err(PoolError::Index(error)) => log::error!("cannot write the index: {error}"),
                result => return result,
            }
            attempts.failures += 1;
        }
        let mut store = IndexStore::Memory(Arc::default());
        fill(&mut store)?;
        if let Some(IndexRoot(path)) = &self.root {
            log::warn!("the index is kept in memory until {path:?} can hold it");
        }
        Ok(store)
    }

    fn fits_sled(&self, attempts: &Attempts) -> bool {
        let size = self.pool_key().map_or(GROWTH, |_| ENCRYPTED_GROWTH)
            * self.journal.live().checkpoint_bytes();
        attempts.failures < MAX_FAILURES && self.root.iter().any(|root| root.has_space_for(size))
    }

    /// Replaces the store of this `version`, unless another caller has.
    fn replace_failed(&self, version: u64, why: impl Display) -> Result<()> {
        let mut attempts = self.writing.lock();
        if self.current().1 == version { self.rebuild(&mut attempts, why, None) } else { Ok(()) }
    }

    fn call<T>(&self, call: impl Fn(&IndexStore) -> io::Result<T>) -> Result<T> {
        let (store, version) = self.current();
        let result = call(&store);
        drop(store);
        result.or_else(|error| {
            self.replace_failed(version, error)?;
            Ok(call(&self.current().0)?)
        })
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        Ok(self.get_encoded(key.as_bytes())?.as_deref().map(decode_value).transpose()?)
    }

    pub fn get_encoded(&self, key: &[u8]) -> Result<Option<sled::InlineArray>> {
        self.call(|store| store.get(key))
    }

    pub fn inode(&self, key: &Key<Inode>) -> Result<Option<Inode>> {
        let version = self.current.read().1;
        if let Some((_, inode)) = self.inodes.get(key.as_bytes()).filter(|(of, _)| *of == version) {
            return Ok(Some(inode));
        }
        let keep = |inode: &Inode| {
            self.inodes.insert(KeyBytes::from_slice(key.as_bytes()), (version, *inode))
        };
        Ok(self.get(key)?.inspect(keep))
    }

    /// Notes every key that changes for as long as the result is held.
    pub fn watch_changes(&self) -> Arc<ChangedKeys> {
        let mut attempts = self.writing.lock();
        let changed = attempts.watcher.upgrade().unwrap_or_default();
        attempts.watcher = Arc::downgrade(&changed);
        changed
    }

    /// Every entry that the journal gave it.
    pub fn all(&self) -> impl Entries {
        let mut start = Some(Vec::new());
        let pages = std::iter::from_fn(move || {
            let (first, _paging) = (start.take()?, self.paging.read());
            let page = self.walk(KeyRange::under(&[], &first)).take(ENTRIES_PER_PAGE).collect_vec();
            start = page.last()?.as_ref().ok().map(|(last, _)| [last, &[0][..]].concat());
            Some(page)
        });
        pages.flatten().filter(|entry| !matches!(entry, Ok((key, _)) if &key[..] == APPLIED))
    }

    pub fn walk(&self, mut range: KeyRange) -> impl Entries + use<'_> {
        let (store, version) = self.current();
        let (mut entries, mut may_replace) = (store.walk(&range), Some(version));
        std::iter::from_fn(move || {
            loop {
                let error = match entries.next()? {
                    Ok(entry) => {
                        range.pass(&entry.0);
                        return Some(Ok(entry));
                    }
                    Err(error) => error,
                };
                entries = Box::new(std::iter::empty());
                let Some(version) = may_replace.take() else { return Some(Err(error.into())) };
                if let Err(error) = self.replace_failed(version, error) {
                    return Some(Err(error));
                }
                entries = self.current().0.walk(&range);
            }
        })
    }

    /// Applies the record at `lsn`, which the journal has published.
    pub fn apply(&self, changes: &PackedChanges, lsn: Lsn) -> Result<()> {
        let (mut attempts, (store, _)) = (self.writing.lock(), self.current());
        let watcher = attempts.watcher.upgrade();
        for (key, _) in changes.iter() {
            watcher.iter().for_each(|changed| changed.insert(key));
            if key.first() == Some(&(Table::Inode as u8))
                && key.last() == Some(&(InodePart::Inode as u8))
            {
                self.inodes.remove(key);
            }
        }
        store.advance(changes, lsn).or_else(|error| self.rebuild(&mut attempts, error, None))
    }

    pub fn flush(&self) -> Result<()> {
        self.call(IndexStore::flush)
    }

    /// Whether files may be added. Deleting them is always possible.
    pub fn has_space(&self) -> bool {
        !self.is_full.load(Ordering::Relaxed)
    }

    fn check_space(&self) {
        let is_full = self.root.as_ref().is_some_and(|root| !root.has_space_for(0))
            || self.current().0.is_full();
        if !self.is_full.swap(is_full, Ordering::Relaxed) && is_full {
            log::warn!("the index's filesystem is full, so writers get ENOSPC");
        }
    }

    /// Follows the free space in its directory, and moves back there from memory when it can.
    pub fn maintain(&self) -> Result<()> {
        self.check_space();
        let has_parent = |root: &IndexRoot| root.0.parent().is_some_and(Path::is_dir);
        if matches!(self.current().0, IndexStore::Memory(_))
            && self.root.as_ref().is_some_and(has_parent)
        {
            let mut attempts = self.writing.lock();
            let rested = attempts.last_tried.is_none_or(|at| at.elapsed() >= RETRY_DELAY);
            if rested && self.fits_sled(&attempts) {
                self.rebuild(&mut attempts, "its directory may be able to hold it again", None)?;
            }
        }
        Ok(())
    }

    pub fn holds_too_much(&self) -> bool {
        self.current().0.holds_too_much()
    }

    /// Opens sled afresh, which empties its cache. No walk may be under way but that of [`Self::all`].
    pub(super) fn reopen(&self) -> Result<()> {
        let (_paging, mut attempts) = (self.paging.write(), self.writing.lock());
        let store @ IndexStore::Sled(_) = self.current().0 else { return Ok(()) };
        let applied = store.applied().map_err(|error| error.to_string());
        drop(store);
        let reopened = applied.and_then(|applied| {
            self.shut();
            let store = self.open_trusted()?;
            let is_whole = store.applied().is_ok_and(|found| found == applied);
            is_whole.then_some(store).ok_or("it has lost changes".into())
        });
        reopened
            .map(|store| self.install(store))
            .or_else(|why| self.rebuild(&mut attempts, why, None))
    }

    /// Has the leaves that sled has not cached come from the medium.
    pub fn uncache(&self) -> Result<()> {
        self.flush()?;
        if let IndexStore::Sled(tree) = self.current().0 {
            tree.directory.uncache();
        }
        Ok(())
    }

    /// How often it has been rebuilt since the pool was opened.
    pub fn rebuilds(&self) -> u64 {
        self.writing.lock().rebuilds
    }

    /// Changes it behind the journal's back.
    #[cfg(test)]
    pub fn tamper(&self, key: &[u8], value: Option<&[u8]>) {
        self.current().0.apply([(key, value)]).unwrap();
        self.inodes.clear();
    }

    #[cfg(test)]
    pub fn leaves_visited(&self) -> u64 {
        if let IndexStore::Sled(tree) = self.current().0 { tree.leaves_visited() } else { 0 }
    }

    pub fn discard(&self, why: &str) -> Result<()> {
        self.rebuild(&mut self.writing.lock(), why, None)
    }

    /// Closes sled, once calls that are under way have let go of it.
    fn shut(&self) {
        if let IndexStore::Sled(tree) = self.swap(IndexStore::Closed) {
            let started = Instant::now();
            while Arc::strong_count(&tree) > 1 && started.elapsed() < 5 * RETRY_DELAY {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Flushes and unlocks it now, whichever threads still refer to it.
    pub fn close(&self) {
        let mut attempts = self.writing.lock();
        attempts.closed = true;
        self.shut();
    }
}

fn build_sled(root: &IndexRoot, key: Option<Arc<PoolKey>>, fill: Fill) -> Result<IndexStore> {
    let directory = root.new_directory()?;
    let built =
        SledTree::open(directory.clone(), None, key).map_err(PoolError::from).and_then(|tree| {
            directory.flush_cookie()?;
            let mut store = IndexStore::Sled(Arc::new(tree));
            fill(&mut store).map(|()| store)
        });
    built.inspect_err(|_| directory.remove())
}
