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
    /// The keys under `prefix`, from `start` up.
    pub fn under(prefix: &[u8], start: &[u8]) -> Self {
        let after = |last: usize| {
            Bound::Excluded(prefix[..last].iter().copied().chain([prefix[last] + 1]).collect())
        };
        let high = prefix.iter().rposition(|&byte| byte < u8::MAX).map_or(Bound::Unbounded, after);
        Self { low: Bound::Included(start.into()), high, descending: false }
    }

    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (self.low.as_ref().map(KeyBytes::as_slice), self.high.as_ref().map(KeyBytes::as_slice))
    }

    pub fn is_empty(&self) -> bool {
        match (&self.low, &self.high) {
            (Bound::Included(low), Bound::Included(high)) => low > high,
            (
                Bound::Included(low) | Bound::Excluded(low),
                Bound::Included(high) | Bound::Excluded(high),
            ) => low >= high,
            _ => false,
        }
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
