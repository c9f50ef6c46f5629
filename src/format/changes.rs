//! Puts and deletes in key order: the content of journal records and of checkpoints.

use std::iter;

use smallvec::SmallVec;

use crate::prelude::*;

/// Most keys fit inline, so comparing them follows no pointer.
pub type KeyBytes = SmallVec<[u8; 24]>;
/// A value of `None` deletes its key.
pub type Changes = BTreeMap<KeyBytes, Option<Vec<u8>>>;
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

pub fn iter_changes(changes: &Changes) -> impl Iterator<Item = Change<'_>> {
    changes.iter().map(|(key, value)| (&key[..], value.as_deref()))
}

/// Changes end to end, known to be well formed and strictly sorted.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct PackedChanges(Bytes);

impl PackedChanges {
    pub fn of(changes: &Changes) -> Self {
        Self(iter_changes(changes).fold(Vec::new(), pack_change).into())
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let mut rest = &self.0[..];
        iter::from_fn(move || unpack_change(&mut rest))
    }
}

impl TryFrom<Bytes> for PackedChanges {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        let (mut rest, mut previous) = (&bytes[..], None);
        while !rest.is_empty() {
            let (key, _) = unpack_change(&mut rest).ok_or("a malformed change")?;
            if previous.replace(key) >= Some(key) {
                return Err("changes out of order");
            }
        }
        Ok(Self(bytes))
    }
}

pub fn pack_change(bytes: Vec<u8>, change: Change) -> Vec<u8> {
    postcard::to_extend(&change, bytes).expect("plain data")
}

fn unpack_change<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let (change, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(change)
}
