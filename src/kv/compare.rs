//! Compares the index with the checkpoint and the journal, while commits go on.

use super::index::Index;
use crate::error::{PoolError, Result};
use crate::format::KeyBytes;
use crate::journal::{Journal, LiveJournal};
use crate::prelude::*;

/// Keys that differ are gathered up to here before they are looked for in the newest records.
const MAX_DIFFERENCES: usize = 65_536;

/// Fails with `IndexDiffers` unless the index has the keys of `live`, or of a later record.
pub fn compare_index(index: &Index, live: &LiveJournal, stop: impl Fn() -> bool) -> Result<()> {
    let journal = index.journal();
    let mut differences = Differences { journal, since: live, keys: BTreeSet::new() };
    let mut entries = index.all();
    let mut next = entries.next().transpose()?;
    live.for_each_key(journal.stripes(), &mut |key, value| {
        while let Some((extra, _)) = next.take_if(|(indexed, _)| &indexed[..] < key) {
            differences.add(extra)?;
            next = entries.next().transpose()?;
        }
        let found = next.take_if(|(indexed, _)| &indexed[..] == key);
        if found.is_some() {
            next = entries.next().transpose()?;
        }
        if found.is_none_or(|(_, indexed)| indexed != value) {
            differences.add(key.into())?;
        }
        if stop() { Err(PoolError::Interrupted) } else { Ok(()) }
    })?;
    for entry in next.map(Ok).into_iter().chain(entries) {
        differences.add(entry?.0)?;
    }
    differences.explain()
}

/// Keys in which the index differs from the truth `since`. Commits go on during the comparison.
struct Differences<'a> {
    journal: &'a Journal,
    since: &'a LiveJournal,
    keys: BTreeSet<KeyBytes>,
}

impl Differences<'_> {
    fn add(&mut self, key: KeyBytes) -> Result<()> {
        self.keys.insert(key);
        if self.keys.len() < MAX_DIFFERENCES { Ok(()) } else { self.explain() }
    }

    /// Fails unless a later record has changed each of the keys.
    fn explain(&mut self) -> Result<()> {
        let (now, since) = (self.journal.live(), self.since.head().number);
        for segment in now.segments.iter().filter(|segment| segment.last.number > since) {
            let entries = segment.fetch(self.journal.devices())?;
            for entry in entries.iter().filter(|entry| entry.lsn.number > since) {
                entry.record.changes.iter().for_each(|(key, _)| _ = self.keys.remove(key));
            }
        }
        if self.keys.is_empty() { Ok(()) } else { Err(PoolError::IndexDiffers) }
    }
}
