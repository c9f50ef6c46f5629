//! All keys as of one record, read from the disks while commits and checkpoints go on.

use super::live::LiveJournal;
use super::run_reader::{Cursor, Merge};
use super::state::Journal;
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;
use crate::stripes::{Pin, StripeStore};

/// It has the journal's changes in memory and the checkpoint's stripes pinned, so it holds up no one.
pub struct Metadata<'a> {
    store: &'a StripeStore,
    pub live: Arc<LiveJournal>,
    /// The journal's, as one sorted sequence for each segment.
    changes: Vec<PackedChanges>,
    /// The stripes that have bytes in the journal. Some may have been sealed since.
    pub open_stripes: BTreeSet<StripeId>,
    _pins: Vec<Pin>,
}

impl<'a> Metadata<'a> {
    /// As of the journal's head.
    pub fn latest(journal: &'a Journal) -> Result<Self> {
        loop {
            let live = journal.live();
            let read = Self::at(journal, live.clone());
            // A new checkpoint may have freed stripes before they were pinned, or records before
            // they were read.
            if Arc::ptr_eq(&live.root, &journal.live().root) {
                return read;
            }
        }
    }

    /// For a caller who keeps the checkpoint of `live` from being replaced meanwhile.
    pub fn at(journal: &'a Journal, live: Arc<LiveJournal>) -> Result<Self> {
        let store = journal.stripes();
        let _pins = live.root.stripes().map(|stripe| store.pins().pin(stripe.id)).collect();
        let (mut changes, mut open_stripes) = (Vec::new(), BTreeSet::new());
        for segment in &live.segments {
            let entries = segment.fetch(store.devices())?;
            let records = entries.iter().map(|entry| &entry.record);
            open_stripes.extend(records.clone().flat_map(|it| &it.tails).map(|tail| tail.stripe));
            let mut merge =
                Merge::new(records.map(|it| Cursor::in_memory(store, it.changes.bytes())))?;
            let mut packed = Vec::new();
            while let Some(change) = merge.next_change()? {
                packed = pack_change(packed, change);
            }
            packed.shrink_to_fit();
            changes
                .push(PackedChanges::try_from(Bytes::from(packed)).map_err(FormatError::Damaged)?);
        }
        Ok(Self { store, live, changes, open_stripes, _pins })
    }

    /// The newest change to each key in these runs and in the journal, tombstones too. Some keys
    /// before `start` may be left out.
    pub fn changes(&self, runs: Range<usize>, start: &[u8]) -> Result<Merge<'_>> {
        let runs =
            self.live.root.runs[runs].iter().map(|run| Cursor::in_run(self.store, run, start));
        let journal = self.changes.iter().map(|it| Cursor::in_memory(self.store, it.bytes()));
        Merge::new(runs.chain(journal))
    }

    /// Calls `visit` on every key and its value, in order.
    pub fn for_each_key(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let mut changes = self.changes(0..self.live.root.runs.len(), &[])?;
        while let Some((key, value)) = changes.next_change()? {
            value.map(|value| visit(key, value)).transpose()?;
        }
        Ok(())
    }

    /// Calls `visit` on each of `keys` that exists, with its value. It reads only the part of each run that
    /// they lie in.
    pub fn look_up<T>(
        &self,
        keys: &mut BTreeMap<Vec<u8>, T>,
        visit: impl Fn(&mut T, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some((first, _)) = keys.first_key_value() else { return Ok(()) };
        let mut changes = self.changes(0..self.live.root.runs.len(), first)?;
        while let Some((key, value)) = changes.next_change()?
            && keys.last_key_value().is_some_and(|(last, _)| *key <= **last)
        {
            keys.get_mut(key).zip(value).map(|(wanted, value)| visit(wanted, value)).transpose()?;
        }
        Ok(())
    }
}
