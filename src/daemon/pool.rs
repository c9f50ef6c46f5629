//! A pool's directory, and the lock that lets one process at a time use it.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::control::Client;

use super::pool_file::{self, PoolFile};
use super::{mount_table, owner};

pub const LOCK: &str = "lock";
pub const INDEX: &str = "index";
/// A process that holds the lock and does not answer is starting or stopping.
const LOCK_PATIENCE: Duration = Duration::from_secs(120);
const EXIT_PATIENCE: Duration = Duration::from_secs(10);
const LOCK_POLL: Duration = Duration::from_millis(20);

pub struct PoolDir {
    path: PathBuf,
    pub(super) file: PoolFile,
}

pub struct Lock(#[expect(dead_code, reason = "closing it unlocks")] File);

/// The two ways to get at a pool.
pub enum Reach {
    Locked(Lock),
    Served(Client),
}

impl PoolDir {
    /// Takes the pool's directory, or its mount point.
    pub fn open(path: &Path) -> Result<Self> {
        let mounted = mount_table::resolve(path).and_then(|at| mount_table::pool_at(&at));
        let mounted = mounted.ok().flatten();
        let path = mounted.as_deref().unwrap_or(path);
        let path = match path.canonicalize() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("the pool {path:?} does not exist; {}", pool_file::WAYS)
            }
            result => result.with_context(|| format!("cannot open the pool {path:?}"))?,
        };
        owner::act_for(&path.metadata()?);
        Ok(Self { file: PoolFile::read(&path)?, path })
    }

    /// Whoever had the lock before may have replaced disks.
    pub(super) fn current_file(&self, _: &Lock) -> Result<PoolFile> {
        let mut file = PoolFile::read(&self.path)?;
        file.use_key(None).map(|()| file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn disk_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.file.entries().filter_map(|disk| disk.directory(&self.path))
    }

    /// Locks the pool, or connects to the process that has.
    pub(super) fn reach(&self) -> Result<Reach> {
        let started = Instant::now();
        loop {
            if let Some(lock) = Lock::try_take(&self.path)? {
                return Ok(Reach::Locked(lock));
            }
            // A killed process's socket still takes connections.
            if Lock::is_holder_killed(&self.path) {
                ensure!(
                    started.elapsed() < EXIT_PATIENCE,
                    "process {} was killed, but keeps the pool locked while a call hangs in one of \
                     its disks; get that disk going again, or restart the machine",
                    Lock::holder(&self.path)
                );
            } else if let Ok(client) = Client::connect(&self.path) {
                return Ok(Reach::Served(client));
            }
            if started.elapsed() > LOCK_PATIENCE {
                bail!("process {} holds the pool and does not answer", Lock::holder(&self.path));
            }
            std::thread::sleep(LOCK_POLL);
        }
    }
}

impl Lock {
    /// The id of the process that last took the lock.
    pub fn holder(pool: &Path) -> String {
        let text = fs::read_to_string(pool.join(LOCK)).unwrap_or_default();
        text.trim().parse::<u32>().map_or("unknown".into(), |pid| pid.to_string())
    }

    /// Whether that process's main thread has ended, and some other has not.
    pub fn is_holder_killed(pool: &Path) -> bool {
        let process = Path::new("/proc").join(Self::holder(pool));
        let status = fs::read_to_string(process.join("status")).unwrap_or_default();
        status.contains("\nState:\tZ") && !status.contains("\nThreads:\t1\n")
    }

    pub fn try_take(pool: &Path) -> Result<Option<Self>> {
        let path = pool.join(LOCK);
        let context = || format!("cannot lock {path:?}");
        let opened =
            File::options().write(true).create(true).truncate(false).mode(0o600).open(&path);
        // A filesystem that has turned read-only still takes locks.
        let opened = opened.or_else(|error| File::open(&path).map_err(|_| error));
        let mut file = opened.with_context(context)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error).with_context(context),
        }
        // The number is only for messages, so a full disk is no reason to stop.
        let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
        Ok(Some(Self(file)))
    }
}
