//! Reads the journal, opens the index, takes back stripes that were never sealed, and connects the
//! volume's parts.

use super::Volume;
use super::buffer::WriteBuffer;
use super::checkpointer::Checkpointer;
use super::committer::Committer;
use super::data::DataReader;
use super::merger::Merger;
use super::settings::apply_settings;
use super::space::SpaceAccount;
use super::stripe_table::StripeTable;
use crate::devices::DeviceSet;
use crate::error::Result;
use crate::format::{FormatError, Slot, StripeId, Tail, keys};
use crate::journal::{Access, FoundJournal, Journal, Quorum, check_witnesses, find_journal};
use crate::kv::{Index, IndexOptions, KvStore, View};
use crate::prelude::*;
use crate::stripes::StripeStore;

/// Writes nothing to the disks: the first change does.
pub fn open_volume(devices: &Arc<DeviceSet>, index: IndexOptions, mode: Access) -> Result<Volume> {
    let FoundJournal { live, lsns, witnesses, history, old_copies } = find_journal(devices)?;
    devices.update_history(|known| *known = history);
    old_copies.into_iter().for_each(|slot| devices.mark_old_copy(slot));
    let quorum = Quorum::new(devices.clone(), mode, witnesses.clone());
    let store = StripeStore::new(devices.clone());
    let journal = Journal::new(store.clone(), quorum, live);
    let index = Index::open(journal.clone(), index, &lsns)?;
    let kv = Arc::new(KvStore::new(index));
    for slot in Slot::first(devices.geometry().n()) {
        if let Some(member) = kv.read(|view| view.get(&keys::member(slot)))? {
            devices.expect(slot, member.identity);
        }
    }
    // Some of the disks that were read may have turned out to be former members.
    check_witnesses(&witnesses, devices)?;

    let buffer = Arc::new(WriteBuffer::new(journal.clone()));
    kv.read(|view| restore_open_stripes(view, &journal, &buffer))?;

    let space = Arc::new(SpaceAccount::new(journal.clone(), kv.clone(), buffer.clone()));
    let committer = Arc::new(Committer::new(journal.clone(), kv.clone(), buffer.clone()));
    let checkpointer =
        Checkpointer::new(journal.clone(), kv.clone(), space.clone(), committer.clone());
    let checkpointer = Arc::new(checkpointer);
    let merger = Merger::new(checkpointer.clone());
    let (data, appending) = (DataReader::new(store, buffer.clone()), Mutex::default());
    let volume =
        Volume { journal, kv, buffer, data, space, committer, checkpointer, merger, appending };
    apply_settings(&volume).map(|()| volume)
}

fn restore_open_stripes(view: &View, journal: &Journal, buffer: &WriteBuffer) -> Result<()> {
    let (table, mut open) = (StripeTable::of(view), BTreeMap::<StripeId, Vec<u8>>::new());
    for tail in journal.live().tails(journal.devices()) {
        let Tail { stripe, offset, bytes } = tail?;
        if open.contains_key(&stripe) || table.is_in_use(stripe)? && table.get(stripe)?.is_none() {
            let so_far = open.entry(stripe).or_default();
            if offset != so_far.len() {
                return Err(FormatError::Damaged("the journal lacks part of an open stripe").into());
            }
            so_far.extend_from_slice(&bytes);
        }
    }
    open.into_iter().for_each(|(id, bytes)| buffer.restore(id, bytes));
    Ok(())
}
