//! Lets root work on a user's pool as that user.
//!
//! Files that root made there would lock the owner out, and the owner could steer root's writes
//! with a symbolic link. Only the ids that files are checked against change, so mounting still
//! works.

use std::fs::Metadata;

use super::process::{has_secrets, keep_secrets};
use crate::prelude::*;

static OWNER: OnceLock<(u32, u32)> = OnceLock::new();

/// Holds for this thread, and for those that it starts from now on.
pub fn act_for(file: &Metadata) {
    if rustix::process::geteuid().is_root() && file.uid() != 0 {
        set_file_ids(*OWNER.get_or_init(|| (file.uid(), file.gid())));
    }
}

/// For what is not the pool's: the mount point, and the FUSE device.
pub fn as_self<T>(work: impl FnOnce() -> T) -> T {
    let Some(&owner) = OWNER.get() else { return work() };
    set_file_ids((0, rustix::process::getegid().as_raw()));
    let result = work();
    set_file_ids(owner);
    result
}

#[expect(unsafe_code, reason = "a thin wrapper of two system calls")]
fn set_file_ids((uid, gid): (u32, u32)) {
    // SAFETY: each takes an integer, and changes only this thread's credentials.
    unsafe {
        libc::setfsgid(gid);
        libc::setfsuid(uid);
    }
    // That has made the process dumpable again.
    let _ = has_secrets().then(keep_secrets);
}
