//! The order of writes and flushes that makes a file durable.
//!
//! The faulty disk takes these same steps, so its power cuts test the order that real disks get.

use super::error::Result;
use crate::format::Object;

/// The steps of a filesystem. Only the flushes promise anything about a power cut.
pub trait FileOps {
    type File;

    /// Writes a file that has no lasting name yet.
    fn create(&self, parts: &[&[u8]]) -> Result<Self::File>;

    /// Adds to an object that is `offset` bytes long.
    fn extend(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<Self::File>;

    fn flush(&self, file: &mut Self::File) -> Result<()>;

    fn rename(&self, file: &mut Self::File, object: Object) -> Result<()>;

    /// Flushes the directory that holds `object`.
    fn flush_name(&self, object: Object) -> Result<()>;
}

pub fn put<F: FileOps>(files: &F, object: Object, parts: &[&[u8]]) -> Result<F::File> {
    let mut file = files.create(parts)?;
    files.flush(&mut file)?;
    files.rename(&mut file, object)?;
    files.flush_name(object)?;
    Ok(file)
}

/// For an object that is not there yet. Its name comes before its flush, so that a journaling
/// filesystem commits both at once, and finds nothing left to do for the directory.
pub fn add<F: FileOps>(files: &F, object: Object, parts: &[&[u8]]) -> Result<F::File> {
    let mut file = files.create(parts)?;
    files.rename(&mut file, object)?;
    files.flush(&mut file)?;
    files.flush_name(object)?;
    Ok(file)
}

pub fn append<F: FileOps>(files: &F, object: Object, offset: u64, bytes: &[u8]) -> Result<F::File> {
    let mut file = files.extend(object, offset, bytes)?;
    files.flush(&mut file)?;
    Ok(file)
}

/// A writer that was killed may have left names that can be seen but would not survive a power cut.
pub fn adopt(files: &impl FileOps) -> Result<()> {
    files.flush_name(Object::Stamp)?;
    files.flush_name(Object::Label)
}
