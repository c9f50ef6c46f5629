//! The directories that hold shards, which come and go with their contents.

use std::fs;

use super::files::{ignore_error, private_dir, sync_dir};
use crate::prelude::*;

/// A rebuild and new writes fill different directories at once.
const MAX_REMEMBERED: usize = 16;

#[derive(Default)]
pub struct Buckets {
    /// Directories that were added to lately, whose own names are known to be durable.
    durable: HashSet<PathBuf>,
}

impl Buckets {
    /// Renames `temporary` to `shard`. The caller then flushes the shard's directory.
    pub fn add(&mut self, temporary: &Path, shard: &Path) -> io::Result<()> {
        let directory = parent(shard);
        let is_durable = self.durable.remove(directory);
        if ignore_error(ErrorKind::AlreadyExists, private_dir().create(directory))? || !is_durable {
            sync_dir(parent(directory))?;
        }
        if self.durable.len() >= MAX_REMEMBERED {
            self.durable.clear();
        }
        self.durable.insert(directory.to_owned());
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
