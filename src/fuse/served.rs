//! The filesystem that the kernel's requests go to. A mount that shares its pool with others puts a new one in
//! its place whenever it changes roles.

use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::format::Ino;
use crate::fs::{Fs, FsError, Result};
use crate::prelude::*;

/// How often a follower catches up for one read. Each time, the writer must have moved the bytes once more.
const MAX_READ_ATTEMPTS: usize = 8;

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub struct Served {
    /// Each request holds this until it has been answered.
    current: RwLock<Current>,
    caught_up: (Mutex<()>, Condvar),
    wants_poll: AtomicBool,
}

pub struct Current {
    pub fs: Arc<Fs>,
    pub demotions: Demotions,
    /// The last that dropped users' changes.
    last_loss: Demotions,
    /// The inodes that changes were dropped to, until an `fsync` has reported that.
    unreported: Mutex<HashSet<Ino>>,
}

/// How often a mount has stopped being the writer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Demotions(pub u32);

impl Served {
    pub fn new(fs: Arc<Fs>) -> Arc<Self> {
        let (demotions, last_loss, unreported) = Default::default();
        let current = RwLock::new(Current { fs, demotions, last_loss, unreported });
        Arc::new(Self { current, caught_up: Default::default(), wants_poll: false.into() })
    }

    pub fn enter(&self) -> RwLockReadGuard<'_, Current> {
        self.current.read()
    }

    /// Waits for the requests that are under way, and holds up all others.
    pub fn pause(&self) -> RwLockWriteGuard<'_, Current> {
        self.current.write()
    }

    /// Whether a read has come to wait for a poll since the last call.
    pub fn take_poll_request(&self) -> bool {
        self.wants_poll.swap(false, Ordering::SeqCst)
    }

    /// To be called whenever a follower has polled the disks.
    pub fn note_poll(&self) {
        drop(self.caught_up.0.lock());
        self.caught_up.1.notify_all();
    }

    /// Makes a read again that a follower has failed, since the writer may have moved or freed its bytes.
    pub(super) fn read_again(
        &self,
        mut failed: FsError,
        read: impl Fn(&Fs) -> Result<Bytes>,
    ) -> Result<Bytes> {
        let timeout = self.enter().fs.volume().devices().timeout();
        let position =
            |fs: &Fs| (fs.volume().live_journal().head(), fs.volume().devices().roster().version());
        let mut last = None;
        for _ in 0..MAX_READ_ATTEMPTS {
            let (asked, mut waiting) = (Instant::now(), self.caught_up.0.lock());
            let is_behind =
                |fs: &Fs| fs.volume().is_following() && fs.volume().current_as_of() < Some(asked);
            let mut deadline = asked + timeout;
            loop {
                match self.current.try_read().map(|current| is_behind(&current.fs)) {
                    Some(false) => break,
                    Some(true) if Instant::now() > deadline => return Err(failed),
                    Some(true) => self.wants_poll.store(true, Ordering::SeqCst),
                    // Like any other request, it waits while the pool is opened anew.
                    None => deadline = Instant::now() + timeout,
                }
                self.caught_up.1.wait_for(&mut waiting, LOOK_AGAIN_AFTER);
            }
            drop(waiting);
            let current = self.enter();
            // A rebuilt disk may hold the bytes.
            current.fs.volume().devices().probe_all(crate::devices::DiskSettings::SHORT_TIMEOUT);
            if last.replace(position(&current.fs)) == last {
                break;
            }
            match read(&current.fs) {
                Err(error @ FsError::Pool(_)) => failed = error,
                result => return result,
            }
        }
        Err(failed)
    }
}

impl Current {
    /// `lost` is the inodes whose changes have been dropped, if any user's were.
    pub fn note_demotion(&mut self, lost: Option<HashSet<Ino>>) {
        self.demotions.0 += 1;
        if let Some(lost) = lost {
            self.last_loss = self.demotions;
            self.unreported.get_mut().extend(lost.into_iter().chain([Ino::ROOT]));
        }
    }

    /// Fails for a file that was opened for writing before another mount could change it.
    pub(super) fn check_writer(&self, opened: Demotions) -> Result<()> {
        match opened == self.demotions {
            true => Ok(()),
            false if self.fs.volume().is_following() => Err(FsError::ReadOnly),
            false => Err(FsError::Stale),
        }
    }

    /// An `fsync`. Lost changes fail all until the mount writes again, then the first on each inode that they
    /// were to, and for ever those on files that were open at the time.
    pub(super) fn sync(&self, ino: Ino, opened: Demotions) -> Result<()> {
        let is_following = self.fs.volume().is_following();
        if self.last_loss > Demotions(0) {
            let is_fresh = is_following && self.last_loss == self.demotions;
            if self.unreported.lock().remove(&ino) || is_fresh || opened < self.last_loss {
                return Err(FsError::ChangesLost);
            }
        }
        if is_following { Ok(()) } else { self.fs.sync() }
    }
}
