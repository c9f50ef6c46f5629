//! Ordered keys, typed by their values, and the encoding of those values.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::changes::KeyBytes;
use super::{MetaError, Result};
use crate::disk::{Epoch, StripeId};
use crate::store::Placement;

const VALUE_VERSION: u8 = 1;

/// A key's first byte. All are listed here so that no two layers can take the same one.
#[derive(Clone, Copy, strum::FromRepr)]
#[repr(u8)]
pub enum Table {
    /// The index's own place in history. Never journaled.
    Applied = b'A',
    BackReference = b'B',
    Census = b'C',
    Dented = b'D',
    Inconsistencies = b'E',
    InodeCount = b'F',
    Dead = b'G',
    Filesystem = b'H',
    Inode = b'I',
    Incoming = b'J',
    Location = b'L',
    Member = b'M',
    NextInode = b'N',
    Orphan = b'O',
    Placed = b'P',
    RepairTotals = b'R',
    Stripe = b'S',
    Tiny = b'T',
    Usage = b'U',
    Verification = b'V',
    Wasteful = b'W',
    Spare = b'X',
}

/// A key whose value is a `T`, or a prefix of such keys.
pub struct Key<T>(pub(super) KeyBytes, PhantomData<fn() -> T>);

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
        self.bytes(&number.to_be_bytes()[skipped..])
    }

    pub fn stripe(self, id: StripeId) -> Self {
        self.number(id.epoch.0).number(id.counter)
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }
}

/// What follows the prefix in a key that a scan found.
pub struct Suffix {
    pub(super) key: KeyBytes,
    pub(super) at: usize,
}

impl Suffix {
    pub fn number(&mut self) -> Result<u64> {
        let digits = self.rest().split_first().and_then(|(&len, rest)| rest.get(..len.into()));
        let digits = digits.filter(|d| d.len() <= 8).ok_or(MetaError::Damaged("a bad key"))?;
        let number = digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit));
        self.at += 1 + digits.len();
        Ok(number)
    }

    pub fn stripe(&mut self) -> Result<StripeId> {
        Ok(StripeId { epoch: Epoch(self.number()?), counter: self.number()? })
    }

    pub fn byte(&mut self) -> Result<u8> {
        let byte = *self.rest().first().ok_or(MetaError::Damaged("a bad key"))?;
        self.at += 1;
        Ok(byte)
    }

    pub fn placement(&mut self) -> Result<Placement> {
        let taken = postcard::take_from_bytes(self.rest());
        let (placement, rest) = taken.map_err(|_| MetaError::Damaged("a bad placement"))?;
        self.at = self.key.len() - rest.len();
        Ok(placement)
    }

    pub fn rest(&self) -> &[u8] {
        &self.key[self.at..]
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    bytes.push(VALUE_VERSION);
    postcard::to_extend(value, bytes).expect("plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let bad = MetaError::Damaged("a bad value");
    match bytes.split_first() {
        Some((&VALUE_VERSION, body)) => postcard::from_bytes(body).map_err(|_| bad),
        Some((&version, _)) => Err(MetaError::Version(version)),
        None => Err(bad),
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
        assert_eq!(keys.map(|key| Suffix { key, at: 1 }.number().unwrap()), numbers);
        assert!(Suffix { key: [2, 1][..].into(), at: 0 }.number().is_err());
    }
}
