//! The index, which serves every lookup and is never the only copy of anything.
//!
//! It mends itself: a call that fails rebuilds it from the checkpoint and the journal, and is made
//! again. It lives in sled, or in memory while its directory cannot hold it.

mod backend;
mod contain;
mod home;
mod leaves;
mod memory;
mod tree;

use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub use backend::Entry;
use backend::{APPLIED, Backend, Span, Watch};
pub use contain::{is_panic_contained, watch_for_endless_retries};
use home::Home;
#[cfg(any(test, fuzzing))]
pub use home::Note;
use tree::Tree;

use super::changes::Changes;
use super::journal::{Live, Published};
use super::{MetaError, Result};
use crate::disk::Position;
use crate::store::Store;

/// A database that failed cannot be closed, and keeps its cache. Past this many, the index stays
/// in memory until the next mount.
const MAX_FAILURES: usize = 8;
/// The least time between two rebuilds, if the first did not end up in sled.
const REST: Duration = Duration::from_secs(2);
/// sled's size for each byte of checkpoint, at most.
const GROWTH: u64 = 2;

pub struct Index {
    store: Arc<Store>,
    truth: Published,
    /// `None` keeps the index in memory.
    home: Option<Home>,
    /// With a count of its forerunners, so that callers who all saw one fail replace it once.
    current: RwLock<(Backend, u64)>,
    /// Held by whoever changes or replaces the backend.
    writing: Mutex<Attempts>,
    cramped: AtomicBool,
}

#[derive(Default)]
struct Attempts {
    failures: usize,
    last_tried: Option<Instant>,
    last_failed: Option<Instant>,
    closed: bool,
}

impl Index {
    /// Brings the index to the head of the journal, whose records since its base are `history`.
    pub fn open(
        store: Arc<Store>,
        truth: Published,
        path: Option<&Path>,
        history: &HashSet<Position>,
        watch: Watch,
    ) -> Result<Self> {
        let (home, current) = (path.map(|p| Home(p.to_owned())), RwLock::new((Backend::Closed, 0)));
        let index =
            Self { store, truth, home, current, writing: Mutex::default(), cramped: false.into() };
        let live = index.truth.get();
        let reused = index.reopen().and_then(|backend| {
            let applied = backend.applied().map_err(|error| error.to_string())?;
            let applied = applied.filter(|position| history.contains(position));
            let applied = applied.ok_or("it is from another point in history")?;
            backend
                .replay(&index.store, &live, applied, &mut drop)
                .map_err(|error| error.to_string())?;
            Ok(backend)
        });
        match reused {
            Ok(backend) => index.install(backend),
            Err(why) => index.rebuild_watched(&mut index.writing.lock(), why, watch)?,
        }
        index.check_room();
        Ok(index)
    }

    fn reopen(&self) -> Result<Backend, String> {
        let (folder, leaves) = self.home.as_ref().ok_or("it has no directory")?.trusted()?;
        let tree = Tree::open(folder, Some(leaves))
            .map_err(|error| format!("it cannot be opened: {error}"))?;
        Ok(Backend::Sled(Arc::new(tree)))
    }

    fn current(&self) -> (Backend, u64) {
        self.current.read().clone()
    }

    fn swap(&self, backend: Backend) -> Backend {
        let mut current = self.current.write();
        current.1 += 1;
        std::mem::replace(&mut current.0, backend)
    }

    fn install(&self, backend: Backend) {
        let kept =
            if let Backend::Sled(tree) = &backend { Some(tree.folder.clone()) } else { None };
        if let Backend::Sled(old) = self.swap(backend) {
            old.abandon();
        }
        self.home.iter().for_each(|home| home.clear(kept.as_ref()));
    }

    fn rebuild(&self, attempts: &mut Attempts, why: impl Display) -> Result<()> {
        self.rebuild_watched(attempts, why, &|_, _| ())
    }

    /// The index that is there goes only once the new one is whole.
    fn rebuild_watched(
        &self,
        attempts: &mut Attempts,
        why: impl Display,
        watch: Watch,
    ) -> Result<()> {
        if attempts.closed || attempts.last_failed.is_some_and(|at| at.elapsed() < REST) {
            return Err(io::Error::other(why.to_string()).into());
        }
        let mut live = self.truth.get();
        if live.head().number > 0 && self.home.is_some() {
            log::warn!("rebuilding the index from the disks: {why}");
        }
        attempts.failures += usize::from(matches!(self.current().0, Backend::Sled(_)));
        loop {
            let built = self.build(attempts, &live, watch);
            attempts.last_tried = Some(Instant::now());
            let before = std::mem::replace(&mut live, self.truth.get());
            match built {
                Ok(backend) => break self.install(backend),
                // A new checkpoint has freed the records that were being read.
                Err(_) if before.root.base != live.root.base => {}
                Err(error) => {
                    attempts.last_failed = attempts.last_tried;
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn build(&self, attempts: &mut Attempts, live: &Live, watch: Watch) -> Result<Backend> {
        if let Some(home) = self.home.as_ref().filter(|_| self.fits_sled(attempts, live)) {
            match self.build_sled(home, live, watch) {
                Err(MetaError::Index(error)) => log::error!("cannot write the index: {error}"),
                result => return result,
            }
            attempts.failures += 1;
        }
        let backend = Backend::Memory(Arc::default());
        backend.fill(&self.store, live, watch)?;
        if let Some(Home(path)) = &self.home {
            log::warn!("the index is kept in memory until {path:?} can hold it");
        }
        Ok(backend)
    }

    fn fits_sled(&self, attempts: &Attempts, live: &Live) -> bool {
        let fits = |home: &Home| home.has_room_for(GROWTH * live.checkpoint_bytes());
        attempts.failures < MAX_FAILURES && self.home.as_ref().is_some_and(fits)
    }

    fn build_sled(&self, home: &Home, live: &Live, watch: Watch) -> Result<Backend> {
        let folder = home.new_folder()?;
        let built = Tree::open(folder.clone(), None).map_err(MetaError::from).and_then(|tree| {
            folder.flush_cookie()?;
            let backend = Backend::Sled(Arc::new(tree));
            backend.fill(&self.store, live, watch).map(|()| backend)
        });
        built.inspect_err(|_| folder.remove())
    }

    /// Replaces the backend of this `generation`, unless another caller has.
    fn mend(&self, generation: u64, why: impl Display) -> Result<()> {
        let mut attempts = self.writing.lock();
        if self.current().1 == generation { self.rebuild(&mut attempts, why) } else { Ok(()) }
    }

    fn call<T>(&self, call: impl Fn(&Backend) -> io::Result<T>) -> Result<T> {
        let (backend, generation) = self.current();
        let result = call(&backend);
        drop(backend);
        result.or_else(|error| {
            self.mend(generation, error)?;
            Ok(call(&self.current().0)?)
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<impl AsRef<[u8]> + use<>>> {
        self.call(|backend| backend.get(key))
    }

    /// Entries from `start` on. There is no end, because sled would walk on past it to the last
    /// leaf: the caller stops at the first key that it does not want.
    pub fn rising(&self, start: &[u8]) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        self.walk(Span {
            low: Bound::Included(start.into()),
            high: Bound::Unbounded,
            falling: false,
        })
    }

    /// Entries from `last` down to `first`.
    pub fn falling(
        &self,
        first: &[u8],
        last: &[u8],
    ) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let (low, high) = (Bound::Included(first.into()), Bound::Included(last.into()));
        self.walk(Span { low, high, falling: true })
    }

    /// Every entry that the journal gave it.
    pub fn all(&self) -> impl Iterator<Item = Result<Entry>> {
        self.rising(&[]).filter(|entry| !matches!(entry, Ok((key, _)) if &key[..] == APPLIED))
    }

    fn walk(&self, mut span: Span) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let (backend, generation) = self.current();
        let (mut entries, mut may_mend) = (backend.walk(&span), Some(generation));
        std::iter::from_fn(move || {
            loop {
                let error = match entries.next()? {
                    Ok(entry) => {
                        span.pass(&entry.0);
                        return Some(Ok(entry));
                    }
                    Err(error) => error,
                };
                entries = Box::new(std::iter::empty());
                let Some(generation) = may_mend.take() else { return Some(Err(error.into())) };
                if let Err(error) = self.mend(generation, error) {
                    return Some(Err(error));
                }
                entries = self.current().0.walk(&span);
            }
        })
    }

    /// Applies the record at `position`, which the journal has published.
    pub fn apply(&self, changes: &Changes, position: Position) -> Result<()> {
        let (mut attempts, (backend, _)) = (self.writing.lock(), self.current());
        backend.advance(changes, position).or_else(|error| self.rebuild(&mut attempts, error))
    }

    pub fn flush(&self) -> Result<()> {
        self.call(Backend::flush)
    }

    /// Whether files may be added. Deleting them is always possible.
    pub fn has_room(&self) -> bool {
        !self.cramped.load(Ordering::Relaxed)
    }

    fn check_room(&self) {
        let cramped = self.home.as_ref().is_some_and(|home| !home.has_room_for(0))
            || self.current().0.is_full();
        if !self.cramped.swap(cramped, Ordering::Relaxed) && cramped {
            log::warn!("the index's filesystem is full, so writers get ENOSPC");
        }
    }

    /// Follows the free space in its directory, and moves back there from memory when it can.
    pub fn tend(&self) -> Result<()> {
        self.check_room();
        let has_parent = |home: &Home| home.0.parent().is_some_and(Path::is_dir);
        if matches!(self.current().0, Backend::Memory(_))
            && self.home.as_ref().is_some_and(has_parent)
        {
            let mut attempts = self.writing.lock();
            let rested = attempts.last_tried.is_none_or(|at| at.elapsed() >= REST);
            if rested && self.fits_sled(&attempts, &self.truth.get()) {
                self.rebuild(&mut attempts, "its directory may be able to hold it again")?;
            }
        }
        Ok(())
    }

    /// Opens sled afresh, so that what is read next comes from the medium. No walk may be under
    /// way. Returns a number that [`Self::is_unchanged`] takes.
    pub fn read_cold(&self) -> Result<u64> {
        let mut attempts = self.writing.lock();
        let (backend, generation) = self.current();
        let Backend::Sled(tree) = backend else { return Ok(generation) };
        let (folder, applied) = (tree.folder.clone(), Backend::Sled(tree).applied());
        let reopened = applied.map_err(|error| error.to_string()).and_then(|applied| {
            self.shut();
            folder.uncache();
            let backend = self.reopen()?;
            match backend.applied() {
                Ok(found) if found == applied => Ok(backend),
                _ => Err("it has lost changes".into()),
            }
        });
        match reopened {
            Ok(backend) => {
                self.install(backend);
                Ok(self.current().1)
            }
            Err(why) => self.rebuild(&mut attempts, why).map(|()| generation),
        }
    }

    /// Whether the index has not been rebuilt since [`Self::read_cold`] returned `generation`.
    pub fn is_unchanged(&self, generation: u64) -> bool {
        self.current().1 == generation
    }

    /// Changes it behind the journal's back.
    #[cfg(test)]
    pub fn tamper(&self, key: &[u8], value: Option<&[u8]>) {
        self.current().0.apply([(key, value)]).unwrap();
    }

    pub fn condemn(&self, why: &str) -> Result<()> {
        self.rebuild(&mut self.writing.lock(), why)
    }

    /// Closes sled, once calls that are under way have let go of it.
    fn shut(&self) {
        if let Backend::Sled(tree) = self.swap(Backend::Closed) {
            let started = Instant::now();
            while Arc::strong_count(&tree) > 1 && started.elapsed() < 5 * REST {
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
