//! Inodes, directory entries and the totals of extended attributes.

use super::extend::added;
use crate::prelude::*;

/// Stable across mounts, and never reused.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    derive_more::Display,
)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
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
    #[serde(with = "added")]
    pub flags: InodeFlags,
    /// Bytes of holes that have space set aside. It means nothing in a snapshot.
    #[serde(with = "added")]
    pub preallocated: u64,
}

/// Those of `chattr +i` and `+a`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeFlags {
    pub is_immutable: bool,
    pub is_append_only: bool,
}

impl InodeFlags {
    pub fn is_any(self) -> bool {
        self.is_immutable || self.is_append_only
    }
}

impl Inode {
    pub fn new(kind: Kind, permissions: u16, owner: Owner) -> Self {
        let (now, links) = (Time::now(), if kind == Kind::Directory { 2 } else { 1 });
        Self {
            kind,
            permissions,
            owner,
            links,
            size: 0,
            allocated: 0,
            device: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            last_cookie: 0,
            flags: InodeFlags::default(),
            preallocated: 0,
        }
    }

    /// Tells it from another inode with the same number, which only a receive can bring.
    pub fn generation(&self) -> u32 {
        self.born.nanoseconds ^ self.born.seconds as u32
    }

    pub fn mark_modified(&mut self) {
        self.modified = Time::now();
        self.changed = self.modified;
    }
}

/// An entry's place in its directory's listing, which no later entry takes over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cookie(pub u64);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NameEntry {
    pub ino: Ino,
    pub kind: Kind,
    pub cookie: Cookie,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ListEntry {
    pub ino: Ino,
    pub kind: Kind,
    pub name: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct XattrRecord {
    pub value: Vec<u8>,
    /// Set if the key has only a hash of it.
    #[serde(with = "added")]
    pub name: Option<Vec<u8>>,
}

/// Bytes in all of one inode's attributes. A name counts with the NUL that ends it in a list.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct XattrTotals {
    pub names: usize,
    pub values: usize,
}

impl XattrTotals {
    pub fn bytes(self) -> u64 {
        self.names.saturating_add(self.values) as u64
    }
}
