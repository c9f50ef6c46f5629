//! A pool's directory, and the lock that lets one process at a time use it.

use std::fs::{self, TryLockError};

use anyhow::{Context, Result, bail};

use super::mount_point::{pool_around, pool_directory};
use super::passphrase::{PassphraseSource, Prompt};
use super::pool_file::{self, PoolFile};
use super::{FOLLOWERS, LOCK, POOL_FILE};
use crate::crypto::Passphrase;
use crate::format::PoolId;
use crate::prelude::*;
use crate::sys::credentials;

pub struct PoolDir {
    /// That of the pool's file, or of one of its followers.
    path: PathBuf,
    file: PoolFile,
    passphrase: PassphraseSource,
}

pub struct PoolLock(#[expect(dead_code, reason = "closing it unlocks")] File);

impl PoolDir {
    /// Takes the pool's directory, or its mount point.
    pub fn open(path: &Path, passphrase: PassphraseSource) -> Result<Self> {
        let path = &pool_directory(path);
        let path = match path.canonicalize() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("the pool {path:?} does not exist; {}", pool_file::WAYS)
            }
            result => result.with_context(|| format!("cannot open the pool {path:?}"))?,
        };
        if let Some(pool) = pool_around(&path) {
            bail!("{path:?} is only inside the pool {pool:?}; name that, or its mount point");
        }
        credentials::act_for(&path.metadata()?);
        let is_followers =
            |parent: &&Path| parent.ends_with(FOLLOWERS) && !path.join(POOL_FILE).exists();
        let pool = path.parent().filter(is_followers).and_then(Path::parent).unwrap_or(&path);
        Ok(Self { file: PoolFile::read(pool)?, path, passphrase })
    }

    /// Gives a follower a directory of its own, so that it can run beside the writer.
    pub fn for_follower_at(self, mount_point: &Path) -> Result<Self> {
        let name =
            format!("{:016x}", twox_hash::XxHash3_64::oneshot(mount_point.as_os_str().as_bytes()));
        let path = self.file.pool.join(FOLLOWERS).join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {path:?}"))?;
        Ok(Self { path, ..self })
    }

    pub fn id(&self) -> PoolId {
        self.file.id
    }

    pub fn is_encrypted(&self) -> bool {
        self.file.encrypted
    }

    /// Only a process that opens the pool itself needs it.
    pub fn passphrase(&self, prompt: Prompt) -> Result<Option<&Passphrase>> {
        self.passphrase.get(&self.file.pool, self.is_encrypted(), prompt)
    }

    /// Whoever had the lock before may have replaced disks.
    pub fn current_file(&self, _: &PoolLock) -> Result<PoolFile> {
        let mut file = PoolFile::read(&self.file.pool)?;
        file.use_key(None).map(|()| file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn disk_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.file.entries().filter_map(|disk| disk.directory(&self.file.pool))
    }
}

impl PoolLock {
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
