//! The index in memory, for as long as its directory has no space for it.

use super::range::{Entries, KeyRange};
use crate::format::Change;
use crate::prelude::*;

/// Roughly what an entry costs beyond its bytes.
const ENTRY_OVERHEAD: usize = 72;
const MAX_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct Memory(RwLock<MemoryEntries>);

#[derive(Default)]
struct MemoryEntries {
    entries: BTreeMap<Box<[u8]>, Box<[u8]>>,
    bytes: usize,
}

impl Memory {
    /// Changes are still taken then, so that files can be deleted. The caller stops new ones.
    pub fn is_full(&self) -> bool {
        self.0.read().bytes > MAX_BYTES
    }

    pub fn get(&self, key: &[u8]) -> Option<sled::InlineArray> {
        self.0.read().entries.get(key).map(|value| value[..].into())
    }

    pub fn walk(self: Arc<Self>, range: &KeyRange) -> impl Entries<io::Error> + use<> {
        let mut range = range.clone();
        std::iter::from_fn(move || {
            let contents = self.0.read();
            let mut rest = contents.entries.range::<[u8], _>(range.bounds());
            let (key, value) = if range.descending { rest.next_back() } else { rest.next() }?;
            range.pass(key);
            Some(Ok((key[..].into(), value[..].into())))
        })
    }

    pub fn apply<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) {
        let contents = &mut *self.0.write();
        for (key, value) in changes {
            let cost = |value: &[u8]| key.len() + value.len() + ENTRY_OVERHEAD;
            let before = match value {
                Some(value) => contents.entries.insert(key.into(), value.into()),
                None => contents.entries.remove(key),
            };
            contents.bytes += value.map_or(0, cost);
            contents.bytes -= before.as_deref().map_or(0, cost);
        }
    }
}
