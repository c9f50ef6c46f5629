//! Checks what the media hold of the metadata: labels and stamps, the journal, and the index.
//!
//! Each check mends what it can, and returns how many faults it found.

use std::collections::BTreeSet;

use super::changes::KeyBytes;
use super::journal::{Copy, Live};
use super::{Meta, MetaError, Result};
use crate::disk::{DiskError, Object};
use crate::store::StoreError;

/// Keys that differ are gathered up to here before they are looked for in the newest records.
const MAX_DIFFERENCES: usize = 65_536;

impl Meta {
    pub fn check_papers(&self) -> Result<u64> {
        let (members, readers) = (&self.store.members, self.store.available()?);
        members.on_each(readers.iter(), |disk| {
            [Object::Label, Object::Stamp].into_iter().for_each(|object| disk.uncache(object));
            Ok(())
        });
        members.survey_writing(self.store.deadline());
        let flawed = members.bays().iter().filter(|bay| bay.condition.flawed).count();
        self.tidy();
        Ok(flawed as u64)
    }

    pub fn check_journal(&self) -> Result<u64> {
        let checkpointing = self.checkpointing.lock();
        let (readers, mut faults) = (self.store.available()?, 0);
        for segment in &self.live.get().segments {
            let mut damaged = Vec::new();
            for member in readers.iter().filter(|m| segment.holders.contains(&m.attachment)) {
                let is_damaged = match Copy::read(&self.store, member, segment.id, true) {
                    Ok(copy) => !copy.is_whole(segment),
                    Err(error) => {
                        matches!(error, MetaError::Store(StoreError::Disk(_, DiskError::Io(_))))
                    }
                };
                if is_damaged {
                    log::warn!("the journal is damaged on disk {}", member.slot);
                    self.store.suspects.report_other_files(member.slot, 1);
                    damaged.push(member.attachment);
                }
            }
            if !damaged.is_empty() {
                self.committer.lock().journal.write_off(segment.id, &damaged);
                faults += damaged.len() as u64;
            }
        }
        drop(checkpointing);
        self.heal_journal().and_then(|()| self.checkpoint_if_ruined()).map(|()| faults)
    }

    /// Compares the index with the checkpoint and the journal, and rebuilds it if they differ.
    pub fn check_index(&self, stop: impl Fn() -> bool) -> Result<u64> {
        let _checkpointing = self.checkpointing.lock();
        // What sled has cached may then be the only sound copy.
        if self.is_truth_damaged()? {
            return Ok(0);
        }
        let state = self.state.write();
        let generation = self.index.read_cold()?;
        drop(state);
        // No commit is between the journal and the index while its lock is held.
        let live = (self.committer.lock(), self.live.get()).1;
        match self.compare(&live, stop) {
            Err(MetaError::IndexDiffers) => self.index.condemn("it differs from the journal")?,
            result => result?,
        }
        Ok(u64::from(!self.index.is_unchanged(generation)))
    }

    #[cfg(test)]
    pub fn tamper_with_index(&self, key: &[u8], value: Option<&[u8]>) {
        self.index.tamper(key, value);
    }

    fn compare(&self, live: &Live, stop: impl Fn() -> bool) -> Result<()> {
        let mut differences = Differences { meta: self, since: live, keys: BTreeSet::new() };
        let mut entries = self.index.all();
        let mut next = entries.next().transpose()?;
        live.for_each_key(&self.store, |key, value| {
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
            if stop() { Err(MetaError::Interrupted) } else { Ok(()) }
        })?;
        for entry in next.map(Ok).into_iter().chain(entries) {
            differences.add(entry?.0)?;
        }
        differences.explain()
    }
}

/// Keys in which the index differs from the truth `since`. Commits go on during the comparison.
struct Differences<'a> {
    meta: &'a Meta,
    since: &'a Live,
    keys: BTreeSet<KeyBytes>,
}

impl Differences<'_> {
    fn add(&mut self, key: KeyBytes) -> Result<()> {
        self.keys.insert(key);
        if self.keys.len() < MAX_DIFFERENCES { Ok(()) } else { self.explain() }
    }

    /// Fails unless a later record has changed each of the keys.
    fn explain(&mut self) -> Result<()> {
        let (now, since) = (self.meta.live.get(), self.since.head().number);
        for segment in now.segments.iter().filter(|segment| segment.last.number > since) {
            let entries = segment.fetch(&self.meta.store)?;
            for entry in entries.iter().filter(|entry| entry.position.number > since) {
                entry.record.changes.iter().for_each(|(key, _)| _ = self.keys.remove(key));
            }
        }
        if self.keys.is_empty() { Ok(()) } else { Err(MetaError::IndexDiffers) }
    }
}
