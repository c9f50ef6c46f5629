//! The flags of `chattr`: immutable and append-only. The kernel enforces neither for FUSE.
//!
//! A file's names and attributes are guarded by [`inode::load_if_changeable`], and all else by the checks here.

use super::error::{FsError, Result};
use super::{Fs, inode};
use crate::format::{FormatVersion, Ino, Inode, InodeFlags, Time, keys};
use crate::kv::View;
use crate::volume::Growth;

fn permit(is_permitted: bool) -> Result<()> {
    if is_permitted { Ok(()) } else { Err(FsError::NotPermitted) }
}

/// Fails unless a file may get more bytes, or a directory more entries.
pub fn check_add(inode: &Inode) -> Result<()> {
    permit(!inode.flags.is_immutable)
}

/// Fails unless what it has may be changed or removed.
pub fn check_change(inode: &Inode) -> Result<()> {
    permit(!inode.flags.is_any())
}

/// Fails unless a file's bytes may be changed from `offset` on.
pub fn check_write(inode: &Inode, offset: u64) -> Result<()> {
    if offset < inode.size { check_change(inode) } else { check_add(inode) }
}

/// Fails unless this directory may lose an entry.
pub fn check_remove_from(view: &View, directory: Ino) -> Result<()> {
    check_change(&inode::load_directory(view, directory)?)
}

/// Fails unless this directory may gain one.
pub fn check_add_to(view: &View, directory: Ino) -> Result<()> {
    check_add(&inode::load_directory(view, directory)?)
}

impl Fs {
    /// Fails unless the file may be opened for writing, and returns its flags.
    pub fn check_writable(&self, ino: Ino, only_appends: bool) -> Result<InodeFlags> {
        inode::check_live(ino).and_then(|()| self.admission.check_open())?;
        let inode = self.attributes(ino)?;
        if only_appends { check_add(&inode) } else { check_change(&inode) }.map(|()| inode.flags)
    }

    pub fn set_flags(&self, ino: Ino, flags: InodeFlags) -> Result<()> {
        // The first release would drop them without a word.
        if flags.is_any() && self.volume.devices().written_format() == FormatVersion::V1 {
            return Err(FsError::Unsupported);
        }
        self.admission.change(Growth::Alters, |txn| {
            let inode = Inode { flags, changed: Time::now(), ..inode::load(txn, ino)? };
            txn.put(keys::inode(ino), &inode);
            Ok(())
        })
    }
}
