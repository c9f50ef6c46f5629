//! The steps of a durable write, on a real filesystem.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::files::{private_file, sync_dir};
use super::{LocalDisk, buckets, segment, transfer};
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
        let written = Written { file, temporary: Some(path) };
        transfer::write(&written.file, parts)?;
        Ok(written)
    }

    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<Written> {
        let file = private_file().read(true).open(self.disk.names.path(object))?;
        segment::append(&file, offset, bytes)?;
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
