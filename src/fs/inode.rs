//! Inodes: a file's attributes.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{FsError, Result, keys};
use crate::meta::{Txn, View};

/// Stable across mounts, and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Time {
    /// Since 1970, rounded down.
    seconds: i64,
    nanoseconds: u32,
}

const NANOSECONDS: i128 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let total = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let (seconds, nanoseconds) = (total.div_euclid(NANOSECONDS), total.rem_euclid(NANOSECONDS));
        Self { seconds: seconds as i64, nanoseconds: nanoseconds as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(Time { seconds, nanoseconds }: Time) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let time =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        time.and_then(|t| t.checked_add(Duration::from_nanos(nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub owner: Owner,
    pub links: u32,
    /// Bytes, or a directory's entries.
    pub size: u64,
    /// Bytes that extents cover, so without holes.
    pub allocated: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// The cookie of the last entry that a directory was given.
    pub last_cookie: u64,
}

impl Inode {
    pub fn new(kind: Kind, permissions: u16, owner: Owner) -> Self {
        let now = Time::now();
        Self {
            kind,
            permissions,
            owner,
            links: if kind == Kind::Directory { 2 } else { 1 },
            size: 0,
            allocated: 0,
            device: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            last_cookie: 0,
        }
    }

    pub(super) fn load(view: &View, ino: Ino) -> Result<Self> {
        view.get(&keys::inode(ino))?.ok_or(FsError::NotFound)
    }

    /// For a caller who will store it again: its time of change is now.
    pub(super) fn load_changed(view: &View, ino: Ino) -> Result<Self> {
        Ok(Self { changed: Time::now(), ..Self::load(view, ino)? })
    }

    pub(super) fn load_file(view: &View, ino: Ino) -> Result<Self> {
        let inode = Self::load(view, ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub(super) fn load_directory(view: &View, ino: Ino) -> Result<Self> {
        match Self::load(view, ino)? {
            Self { links: 0, .. } => Err(FsError::NotFound),
            directory @ Self { kind: Kind::Directory, .. } => Ok(directory),
            _ => Err(FsError::NotDirectory),
        }
    }

    pub(super) fn mark_modified(&mut self) {
        self.modified = Time::now();
        self.changed = self.modified;
    }
}

pub fn mark_changed(txn: &mut Txn, ino: Ino) -> Result<()> {
    let inode = Inode::load_changed(txn, ino)?;
    txn.put(keys::inode(ino), &inode);
    Ok(())
}

/// Counts an inode that was made, or with -1 one that was freed.
pub fn count(txn: &mut Txn, change: i64) -> Result<()> {
    let count = txn.get(&keys::inode_count())?.unwrap_or(0).saturating_add_signed(change);
    txn.put(keys::inode_count(), &count);
    Ok(())
}

/// The attributes that a call sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}
