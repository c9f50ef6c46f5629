//! Ordered keys, typed by their values, and the encoding of those values.

use std::marker::PhantomData;

use super::FormatError;
use super::changes::{KeyBytes, PackedChanges};
use super::extent::ExtentKey;
use super::ids::{Epoch, StripeId};
use super::inode::Ino;
use super::snapshot::SnapshotId;
use super::stripe::Placement;
use crate::prelude::*;

const VALUE_VERSION: u8 = 1;
/// Starts a saved extent's back-reference. No number starts with it, so these follow the live ones.
pub(super) const SAVED_MARK: u8 = 0xff;

impl PackedChanges {
    /// Whether it changes a key in any of these.
    pub fn touches(&self, tables: &[Table]) -> bool {
        self.iter().any(|(key, _)| tables.iter().any(|&table| key.first() == Some(&(table as u8))))
    }
}

/// A key's first byte. All are listed here so that no two layers can take the same one.
#[derive(Clone, Copy, strum::FromRepr)]
#[repr(u8)]
pub enum Table {
    /// The index's own place in history. Never journaled.
    Applied = b'A',
    BackReference = b'B',
    PlacementTotals = b'C',
    CompactableWhenFull = b'D',
    Inconsistencies = b'E',
    InodeCount = b'F',
    Dead = b'G',
    Filesystem = b'H',
    Inode = b'I',
    Incoming = b'J',
    Disk = b'K',
    Location = b'L',
    Member = b'M',
    NextInode = b'N',
    Deleted = b'O',
    Placed = b'P',
    Discarded = b'Q',
    RepairTotals = b'R',
    Stripe = b'S',
    Tiny = b'T',
    Usage = b'U',
    ScrubState = b'V',
    Compactable = b'W',
    Spare = b'X',
    Settings = b'Y',
    Dropped = b'Z',
    Rebalancing = b'b',
    SnapshotState = b'c',
    SnapshotBytes = b'h',
    LazySince = b'l',
    Snapshot = b'n',
    Preallocation = b'p',
    PreallocatedBytes = b'q',
    Shared = b'r',
    Shape = b's',
    TaskControls = b't',
    Saved = b'v',
    SavedBySnapshot = b'w',
    SavedExtent = b'x',
    SavedStripe = b'y',
    Compressed = b'z',
}

/// A key whose value is a `T`, or a prefix of such keys.
pub struct Key<T>(KeyBytes, PhantomData<fn() -> T>);

impl<T> Clone for Key<T> {
    fn clone(&self) -> Self {
        Self(KeyBytes::from_slice(&self.0), PhantomData)
    }
}

impl<T> Key<T> {
    pub fn new(table: Table) -> Self {
        Self(KeyBytes::from_slice(&[table as u8]), PhantomData)
    }

    /// A length and then the significant bytes, which sorts as the numbers do.
    pub fn number(mut self, number: u64) -> Self {
        let skipped = number.leading_zeros() as usize / 8;
        self.0.push(8 - skipped as u8);
        // For so few bytes, this is several times as fast as a copy.
        number.to_be_bytes()[skipped..].iter().for_each(|&digit| self.0.push(digit));
        self
    }

    pub fn stripe(self, id: StripeId) -> Self {
        self.number(id.epoch.0).number(id.counter)
    }

    pub fn byte(mut self, byte: u8) -> Self {
        self.0.push(byte);
        self
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// What follows the prefix in a key that a scan found.
pub struct KeySuffix {
    key: KeyBytes,
    at: usize,
}

impl KeySuffix {
    /// The part of `key` that starts at byte `at`.
    pub fn new(key: KeyBytes, at: usize) -> Self {
        Self { key, at }
    }

    pub fn number(&mut self) -> Result<u64, FormatError> {
        let digits = self.rest().split_first().and_then(|(&len, rest)| rest.get(..len.into()));
        let digits = digits.filter(|d| d.len() <= 8).ok_or(FormatError::Damaged("a bad key"))?;
        let number = digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit));
        self.at += 1 + digits.len();
        Ok(number)
    }

    pub fn stripe(&mut self) -> Result<StripeId, FormatError> {
        Ok(StripeId { epoch: Epoch(self.number()?), counter: self.number()? })
    }

    pub fn snapshot(&mut self) -> Result<SnapshotId, FormatError> {
        self.number()?.try_into().map(SnapshotId).map_err(|_| FormatError::Damaged("a bad key"))
    }

    /// What follows the inode in the key of an extent, live or saved.
    pub fn extent_of(&mut self, ino: Ino) -> Result<ExtentKey, FormatError> {
        let start = self.number()?;
        Ok(ExtentKey {
            saved_for: (!self.rest().is_empty()).then(|| self.snapshot()).transpose()?,
            ino,
            start,
        })
    }

    /// What follows the stripe.
    pub fn back_reference(&mut self) -> Result<ExtentKey, FormatError> {
        let is_saved = self.rest().first() == Some(&SAVED_MARK);
        let saved_for = is_saved.then(|| self.byte().and_then(|_| self.snapshot())).transpose()?;
        Ok(ExtentKey { saved_for, ino: Ino(self.number()?), start: self.number()? })
    }

    pub fn byte(&mut self) -> Result<u8, FormatError> {
        let byte = *self.rest().first().ok_or(FormatError::Damaged("a bad key"))?;
        self.at += 1;
        Ok(byte)
    }

    pub fn placement(&mut self) -> Result<Placement, FormatError> {
        let taken = postcard::take_from_bytes(self.rest());
        let (placement, rest) = taken.map_err(|_| FormatError::Damaged("a bad placement"))?;
        self.at = self.key.len() - rest.len();
        Ok(placement)
    }

    pub fn rest(&self) -> &[u8] {
        &self.key[self.at..]
    }
}

pub fn encode_value(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    bytes.push(VALUE_VERSION);
    postcard::to_extend(value, bytes).expect("plain data")
}

pub fn decode_value<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    let bad = FormatError::Damaged("a bad value");
    match bytes.split_first() {
        Some((&VALUE_VERSION, body)) => postcard::from_bytes(body).map_err(|_| bad),
        Some((&version, _)) => Err(FormatError::Version(version)),
        None => Err(bad),
    }
}

/// A key and its value, whose type the reader learns from the key.
pub struct StoredEntry<'a> {
    pub table: Table,
    pub key: KeySuffix,
    value: &'a [u8],
}

impl<'a> StoredEntry<'a> {
    pub fn value<T: DeserializeOwned>(&self) -> Result<T, FormatError> {
        decode_value(self.value)
    }

    pub fn parse(key: &[u8], value: &'a [u8]) -> Option<Self> {
        let table = Table::from_repr(*key.first()?)?;
        Some(Self { table, key: KeySuffix { key: key.into(), at: 1 }, value })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_sort_as_keys_and_read_back() {
        let numbers = [0, 1, 255, 256, 65_535, 65_536, 1 << 56, u64::MAX];
        let keys = numbers.map(|number| Key::<()>::new(Table::Inode).number(number).0);
        assert!(keys.is_sorted_by(|a, b| a < b));
        assert_eq!(keys.map(|key| KeySuffix { key, at: 1 }.number().unwrap()), numbers);
        assert!(KeySuffix { key: [2, 1][..].into(), at: 0 }.number().is_err());
    }
}
