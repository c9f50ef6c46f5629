//! Snapshots: their ids, names and records.

use super::inode::Ino;
use crate::prelude::*;

const MAX_NAME_LEN: usize = 128;
/// The kernel knows a file in a snapshot by the snapshot's id, followed by this many bits of its number.
const INO_BITS: u32 = 40;

/// Counts the snapshots that have been taken, from 1. None is used again.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    derive_more::Display,
)]
pub struct SnapshotId(pub u32);

impl SnapshotId {
    /// No snapshot gets this one, so it can number the directories that list them.
    pub const LIMIT: Self = Self((1 << (u64::BITS - INO_BITS)) - 1);

    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Ino {
    /// Every live inode has a lower number.
    pub const LIMIT: Self = Self(1 << INO_BITS);

    /// The number that programs see, which no live file and no other snapshot's has.
    pub const fn in_snapshot(self, id: SnapshotId) -> Self {
        Self((id.0 as u64) << INO_BITS | self.0)
    }

    /// `None` for a live inode.
    pub fn snapshot(self) -> Option<SnapshotId> {
        (self >= Self::LIMIT).then_some(SnapshotId((self.0 >> INO_BITS) as u32))
    }

    /// The number in the keys.
    pub fn stored(self) -> Self {
        Self(self.0 % Self::LIMIT.0)
    }
}

/// All that it takes to read a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// It has no inode from this number on, so nothing of those is saved for it.
    pub inode_limit: Ino,
}

impl Snapshot {
    /// The pool before it had a root.
    pub const EMPTY: Self = Self { id: SnapshotId(0), inode_limit: Ino(0) };
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotRecord {
    pub snapshot: Snapshot,
    pub label: SnapshotLabel,
    pub kind: SnapshotKind,
}

/// What a snapshot keeps when it is sent to another pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotLabel {
    pub name: SnapshotName,
    pub uuid: Uuid,
    /// In seconds since 1970.
    pub created: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum SnapshotKind {
    Manual,
    /// Only these are ever deleted unasked.
    Scheduled,
    Received,
    /// The pool before a receive that has not ended. Users never see it.
    Temporary,
    /// Its saved values have yet to be dropped, or passed to the snapshot before it.
    Deleted,
}

impl SnapshotKind {
    pub fn is_listed(self) -> bool {
        !matches!(self, Self::Temporary | Self::Deleted)
    }
}

/// What every lookup and every change must know of the snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotState {
    /// The highest id so far.
    pub last: SnapshotId,
    /// The last that has a record. Old values are saved for it.
    pub newest: Option<Snapshot>,
    /// How many records are [`SnapshotKind::Deleted`].
    pub deleted: u32,
    /// Set while a rollback or a receive rewrites the live keys. Readers see this snapshot in their
    /// place, and a crash leads back to it.
    pub restoring: Option<Snapshot>,
}

/// It is also a directory's name.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, derive_more::Display,
)]
#[serde(try_from = "String")]
pub struct SnapshotName(String);

impl SnapshotName {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TryFrom<String> for SnapshotName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let is_sound = (1..=MAX_NAME_LEN).contains(&name.len())
            && !name.contains('/')
            && !name.starts_with(['.', '-'])
            && name.trim() == name
            && crate::sys::printable(&name) == name;
        let rule = || {
            format!(
                "a snapshot's name has 1 to {MAX_NAME_LEN} bytes of plain text, with no `/`, no space at either end, and no `.` or `-` first"
            )
        };
        is_sound.then_some(Self(name)).ok_or_else(rule)
    }
}

impl std::str::FromStr for SnapshotName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        name.to_owned().try_into()
    }
}
