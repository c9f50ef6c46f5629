//! Access times, by the rule of `relatime`.

use super::error::FsError;
use super::{Fs, inode};
use crate::format::{Ino, Inode, Time, keys};
use crate::prelude::*;
use crate::volume::Growth;

const MAX_AGE: Duration = Duration::from_secs(24 * 3600);

fn is_outdated(inode: &Inode) -> bool {
    let [accessed, modified, changed] =
        [inode.accessed, inode.modified, inode.changed].map(SystemTime::from);
    // A time in the future would make every read a change.
    let is_behind = |time| accessed <= time && time <= SystemTime::now();
    !inode.flags.is_immutable
        && (is_behind(modified)
            || is_behind(changed)
            || accessed.elapsed().is_ok_and(|age| age >= MAX_AGE))
}

impl Fs {
    /// Whether a read would move the inode's access time.
    pub fn is_access_due(&self, ino: Ino) -> bool {
        self.volume.read(|view| inode::load(view, ino)).is_ok_and(|inode| is_outdated(&inode))
    }

    /// Returns whether it has moved the time. A read must not fail for this, so a pool that is full or
    /// cannot be written keeps the old one.
    pub fn note_access(&self, ino: Ino) -> bool {
        let update = || {
            self.volume.update(|txn| {
                self.admission.check_users(txn)?;
                self.volume.space().check_change(txn, Growth::Adds)?;
                let inode = Inode { accessed: Time::now(), ..inode::load(txn, ino)? };
                txn.put(keys::inode(ino), &inode);
                Ok::<_, FsError>(())
            })
        };
        self.is_access_due(ino) && self.volume.is_writable() && update().is_ok()
    }
}
