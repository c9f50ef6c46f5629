//! The directories that hold shards, which come and go with their contents.
//!
//! A file added to a directory that `rm -rf` is emptying makes that command fail. So the directory
//! being filled is watched for changes that are not ours, and writes stand back while there are any.

use std::fs;
use std::io::{self, ErrorKind};
use std::mem;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::files::{allow, private_dir, sync_dir};

pub const CALM: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Buckets {
    /// The directory last added to, which is known to be durable, and its time as we left it.
    current: Option<(PathBuf, Option<SystemTime>)>,
    disturbed: Option<Instant>,
}

fn modified(directory: &Path) -> Option<SystemTime> {
    directory.metadata().and_then(|found| found.modified()).ok()
}

impl Buckets {
    /// Whether nobody else has changed the current directory lately.
    pub fn is_calm(&mut self) -> bool {
        if self.look() {
            self.disturbed = Some(Instant::now());
        }
        self.disturbed.is_none_or(|at| at.elapsed() >= CALM)
    }

    /// Returns whether the current directory has changed since the last look.
    fn look(&mut self) -> bool {
        self.current.as_mut().is_some_and(|(directory, time)| {
            let now = modified(directory);
            mem::replace(time, now) != now
        })
    }

    /// Renames `temporary` to `shard`. The caller then flushes the shard's directory.
    pub fn add(&mut self, temporary: &Path, shard: &Path) -> io::Result<()> {
        let directory = parent(shard);
        let known = self.current.take().is_some_and(|(current, _)| current == directory);
        if allow(ErrorKind::AlreadyExists, private_dir().create(directory))? || !known {
            sync_dir(parent(directory))?;
        }
        fs::rename(temporary, shard)?;
        self.current = Some((directory.to_owned(), modified(directory)));
        Ok(())
    }

    pub fn remove(&mut self, shard: &Path) -> io::Result<()> {
        // Notes others' changes before ours hides them.
        self.is_calm();
        allow(ErrorKind::NotFound, fs::remove_file(shard))?;
        // This fails, as it should, unless the shard was the last one there.
        let _ = fs::remove_dir(parent(shard));
        self.look();
        Ok(())
    }
}

pub fn parent(path: &Path) -> &Path {
    path.parent().expect("a disk's files are inside it")
}
