//! The directories that hold shards, which come and go with their contents.

use std::fs;

use super::files::{ignore_error, private_dir, sync_dir};
use crate::prelude::*;

#[derive(Default)]
pub struct Buckets {
    /// The directory that was last added to, whose own name is known to be durable.
    current: Option<PathBuf>,
}

impl Buckets {
    /// Renames `temporary` to `shard`. The caller then flushes the shard's directory.
    pub fn add(&mut self, temporary: &Path, shard: &Path) -> io::Result<()> {
        let directory = parent(shard);
        let is_durable = self.current.take().is_some_and(|current| current == directory);
        if ignore_error(ErrorKind::AlreadyExists, private_dir().create(directory))? || !is_durable {
            sync_dir(parent(directory))?;
        }
        self.current = Some(directory.to_owned());
        fs::rename(temporary, shard)
    }

    /// It takes `&mut self` so that no directory is removed between the two steps of an `add`.
    pub fn remove(&mut self, shard: &Path) -> io::Result<()> {
        ignore_error(ErrorKind::NotFound, fs::remove_file(shard))?;
        // This fails, as it should, unless the shard was the last one there.
        let _ = fs::remove_dir(parent(shard));
        Ok(())
    }
}

pub fn parent(path: &Path) -> &Path {
    path.parent().expect("a disk's files are inside it")
}
