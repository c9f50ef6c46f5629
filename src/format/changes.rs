//! Puts and deletes in key order: the content of journal records and of checkpoints.

use std::iter;

use smallvec::SmallVec;

use crate::prelude::*;

/// Most keys fit inline, so comparing them follows no pointer.
pub type KeyBytes = SmallVec<[u8; 24]>;
/// A value of `None` deletes its key.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// Changes end to end, known to be well formed and strictly sorted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct PackedChanges(Bytes);

impl PackedChanges {
    /// `changes` are in key order.
    pub fn of<'a>(changes: impl Iterator<Item = Change<'a>>) -> Self {
        Self(changes.fold(Vec::new(), pack_change).into())
    }

    pub fn bytes(&self) -> Bytes {
        self.0.clone()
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

/// Takes the first change off `bytes`, if all of it is there.
pub fn unpack_change<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let (change, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(change)
}
