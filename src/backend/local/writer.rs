//! The steps of a durable write, on a real filesystem.

use std::fs;

use super::files::{private_file, sync_dir};
use super::{LocalDisk, append, buckets, transfer};
use crate::backend::durable::FileOps;
use crate::backend::error::{DiskError, Result};
use crate::format::Object;
use crate::prelude::*;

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

impl FileOps for LocalDisk {
    type File = Written;

    fn create(&self, parts: &[&[u8]]) -> Result<Written> {
        let number = self.temporaries.fetch_add(1, Ordering::Relaxed);
        let path = self.names.home.join(format!("{}{number}", self.temporary_prefix));
        let file = private_file().create_new(true).open(&path)?;
        let written = Written { file, temporary: Some(path) };
        transfer::write(&written.file, parts)?;
        Ok(written)
    }

    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<Written> {
        let file = private_file().read(true).open(self.names.path(object))?;
        append::append(&file, offset, bytes)?;
        Ok(Written { file, temporary: None })
    }

    fn flush(&self, written: &mut Written) -> Result<()> {
        Ok(written.file.sync_data()?)
    }

    fn rename(&self, written: &mut Written, object: Object) -> Result<()> {
        let temporary = written.temporary.as_ref().ok_or(DiskError::Missing)?;
        let path = self.names.path(object);
        match object {
            Object::Shard(_) => self.buckets.lock().add(temporary, &path)?,
            _ => fs::rename(temporary, &path)?,
        }
        written.temporary = None;
        Ok(())
    }

    fn flush_name(&self, object: Object) -> Result<()> {
        Ok(sync_dir(buckets::parent(&self.names.path(object)))?)
    }
}
