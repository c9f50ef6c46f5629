//! The steps of a durable write, on a real filesystem.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::files::{private_file, sync_dir};
use super::{LocalDisk, buckets};
use crate::disk::durable::Files;
use crate::disk::{DiskError, Object, Result};

pub struct Writer<'a> {
    pub disk: &'a LocalDisk,
    /// Whether to give up with `Gone`, and leave nothing, while someone else is deleting shards.
    pub polite: bool,
}

pub struct Written {
    pub file: File,
    /// Removed unless the file gets its real name.
    temporary: Option<PathBuf>,
}

impl Drop for Written {
    fn drop(&mut self) {
        let _ = self.temporary.take().map(fs::remove_file);
    }
}

impl Files for Writer<'_> {
    type File = Written;

    fn create(&self, parts: &[&[u8]]) -> Result<Written> {
        let number = self.disk.temporaries.fetch_add(1, Ordering::Relaxed);
        let path = self.disk.names.home.join(format!("{}{number}", self.disk.temporary_prefix));
        let file = private_file().create_new(true).open(&path)?;
        let mut written = Written { file, temporary: Some(path) };
        parts.iter().try_for_each(|part| written.file.write_all(part))?;
        Ok(written)
    }

    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<Written> {
        let file = private_file().open(self.disk.names.path(object))?;
        if file.metadata()?.len() != offset {
            return Err(DiskError::Corrupt("the journal has the wrong length"));
        }
        // A part that was written must not stand in the way of another attempt.
        file.write_all_at(bytes, offset).inspect_err(|_| drop(file.set_len(offset)))?;
        Ok(Written { file, temporary: None })
    }

    fn flush(&self, written: &mut Written) -> Result<()> {
        Ok(written.file.sync_data()?)
    }

    fn rename(&self, written: &mut Written, object: Object) -> Result<()> {
        let temporary = written.temporary.as_ref().ok_or(DiskError::Missing)?;
        let (path, mut buckets) = (self.disk.names.path(object), self.disk.buckets.lock());
        match object {
            _ if self.polite && !buckets.is_calm() => return Err(DiskError::Gone),
            Object::Shard(_) => buckets.add(temporary, &path)?,
            _ => fs::rename(temporary, &path)?,
        }
        written.temporary = None;
        Ok(())
    }

    fn flush_name(&self, object: Object) -> Result<()> {
        Ok(sync_dir(buckets::parent(&self.disk.names.path(object)))?)
    }
}
