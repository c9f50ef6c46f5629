//! Compares the index with the checkpoint and the journal, while commits go on.

use super::index::{ChangedKeys, Index};
use crate::error::{PoolError, Result};
use crate::journal::Metadata;

/// Fails with `IndexDiffers` unless the index has the keys of `truth`, except for those `changed`.
pub fn compare_index(
    index: &Index,
    truth: &Metadata,
    changed: &ChangedKeys,
    stop: impl Fn() -> bool,
) -> Result<()> {
    let differs =
        |key: &[u8]| if changed.may_contain(key) { Ok(()) } else { Err(PoolError::IndexDiffers) };
    let mut entries = index.all();
    let mut next = entries.next().transpose()?;
    truth.for_each_key(|key, value| {
        while let Some((extra, _)) = next.take_if(|(indexed, _)| &indexed[..] < key) {
            differs(&extra)?;
            next = entries.next().transpose()?;
        }
        let found = next.take_if(|(indexed, _)| &indexed[..] == key);
        if found.is_some() {
            next = entries.next().transpose()?;
        }
        if found.is_none_or(|(_, indexed)| indexed != value) {
            differs(key)?;
        }
        if stop() { Err(PoolError::Interrupted) } else { Ok(()) }
    })?;
    next.map(Ok).into_iter().chain(entries).try_for_each(|entry| differs(&entry?.0))
}
