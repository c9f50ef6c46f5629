//! What a walk through the index covers, and what it yields.

use std::ops::Bound;

use sled::InlineArray;

use crate::error::PoolError;
use crate::format::KeyBytes;

pub type IndexEntry = (KeyBytes, InlineArray);

/// Entries in key order, or against it.
pub trait Entries<E = PoolError>: Iterator<Item = Result<IndexEntry, E>> {}

impl<E, I: Iterator<Item = Result<IndexEntry, E>>> Entries<E> for I {}

/// The keys that a walk has yet to visit.
#[derive(Clone)]
pub struct KeyRange {
    pub low: Bound<KeyBytes>,
    pub high: Bound<KeyBytes>,
    pub descending: bool,
}

impl KeyRange {
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (self.low.as_ref().map(KeyBytes::as_slice), self.high.as_ref().map(KeyBytes::as_slice))
    }

    pub fn first_key(&self) -> Option<&[u8]> {
        match if self.descending { &self.high } else { &self.low } {
            Bound::Included(key) | Bound::Excluded(key) => Some(key),
            Bound::Unbounded => None,
        }
    }

    pub fn pass(&mut self, key: &[u8]) {
        let front = if self.descending { &mut self.high } else { &mut self.low };
        *front = Bound::Excluded(key.into());
    }
}
