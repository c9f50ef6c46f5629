//! Notes which keys of the index change while it is being compared with the disks.

use twox_hash::XxHash3_64;

use crate::prelude::*;

/// A key that shares its bit with a changed one is not compared this time. With a million changes,
/// that is one key in sixteen.
const WORDS: usize = 1 << 18;

/// One bit for each hash of a key.
pub struct ChangedKeys(Vec<AtomicU64>);

impl Default for ChangedKeys {
    fn default() -> Self {
        Self(std::iter::repeat_with(AtomicU64::default).take(WORDS).collect())
    }
}

impl ChangedKeys {
    fn bit(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = XxHash3_64::oneshot(key);
        (&self.0[(hash >> 6) as usize % WORDS], 1 << (hash % 64))
    }

    pub fn insert(&self, key: &[u8]) {
        let (word, bit) = self.bit(key);
        word.fetch_or(bit, Ordering::SeqCst);
    }

    pub fn may_contain(&self, key: &[u8]) -> bool {
        let (word, bit) = self.bit(key);
        word.load(Ordering::SeqCst) & bit != 0
    }
}
