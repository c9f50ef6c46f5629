//! A key in the maps of pending changes, where comparing keys takes much of a transaction's time.

use std::cmp::Ordering;
use std::ops::Deref;

/// The longest key that lies in the map's own nodes.
const INLINE: usize = 30;

/// They sort as their bytes do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PendingKey {
    /// Padded with zeros and followed by its length, so that two compare as a few integers.
    Short([u8; INLINE + 1]),
    Long(Box<[u8]>),
}

impl From<&[u8]> for PendingKey {
    fn from(key: &[u8]) -> Self {
        if key.len() > INLINE {
            return Self::Long(key.into());
        }
        let mut padded = [0; INLINE + 1];
        padded[..key.len()].copy_from_slice(key);
        padded[INLINE] = key.len() as u8;
        Self::Short(padded)
    }
}

impl Deref for PendingKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(padded) => &padded[..padded[INLINE].into()],
            Self::Long(key) => key,
        }
    }
}

impl Ord for PendingKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (Self::Short(a), Self::Short(b)) = (self, other) else { return (**self).cmp(other) };
        let halves = |padded: &[u8; INLINE + 1]| {
            [padded.first_chunk(), padded.last_chunk()]
                .map(|half| u128::from_be_bytes(*half.expect("it is long enough")))
        };
        let ([a_front, a_back], [b_front, b_back]) = (halves(a), halves(b));
        a_front.cmp(&b_front).then(a_back.cmp(&b_back))
    }
}

impl PartialOrd for PendingKey {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use itertools::{Itertools, iproduct};

    use super::*;

    #[test]
    fn keys_that_differ_only_in_their_ends_or_their_lengths_sort_as_bytes() {
        let keys = iproduct!([0, 7], 0..INLINE + 3, [None, Some(0), Some(1), Some(255)])
            .map(|(filler, len, last)| std::iter::repeat_n(filler, len).chain(last).collect_vec())
            .collect_vec();
        for (a, b) in iproduct!(&keys, &keys) {
            let [ours, theirs] = [a, b].map(|key| PendingKey::from(&key[..]));
            assert_eq!((ours.cmp(&theirs), ours == theirs, &*ours), (a.cmp(b), a == b, &a[..]));
        }
    }
}
