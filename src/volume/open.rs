//! Reads the journal, opens the index, takes back stripes that were never sealed, and connects the
//! volume's parts.

use super::Volume;
use super::buffer::WriteBuffer;
use super::checkpointer::Checkpointer;
use super::committer::Committer;
use super::data::DataReader;
use super::merger::Merger;
use super::open_stripes::OpenStripes;
use super::settings::apply_settings;
use super::space::SpaceAccount;

use crate::crypto::Passphrase;
use crate::devices::{DeviceSet, SlotInfo};
use crate::error::{PoolError, Result};
use crate::format::{FormatError, MAX_SLOTS, Role, RunStripe, Slot, StripeId, keys};
use crate::journal::{Access, FoundJournal, Journal, Quorum, check_witnesses, find_journal};
use crate::kv::{Index, IndexOptions, KvStore, View};
use crate::prelude::*;
use crate::stripes::StripeStore;

/// Writes nothing to the disks: the first change does.
pub fn open_volume(
    devices: &Arc<DeviceSet>,
    index: IndexOptions,
    mode: Access,
    passphrase: Option<&Passphrase>,
) -> Result<Volume> {
    let FoundJournal { live, unconfirmed, lsns, witnesses, history, old_copies, voters } =
        find_journal(devices, passphrase, |voters| {
            devices.roster().set_voters(voters.clone());
            devices.roster().set_geometry(voters.seats.geometry);
        })?;
    devices.update_history(|known| *known = history);
    old_copies.into_iter().for_each(|slot| devices.mark_old_copy(slot));
    let quorum = Quorum::new(devices.clone(), mode, witnesses.clone());
    let store = StripeStore::new(devices.clone());
    let journal = Journal::new(store.clone(), quorum, live, unconfirmed);
    let index = Index::open(journal.clone(), index, &lsns).map_err(|error| match error {
        PoolError::Unreadable(id) if lacks_disks(&journal, id) => PoolError::MetadataAway,
        error => error,
    })?;
    let kv = Arc::new(KvStore::new(index)?);
    kv.read(|view| restore_roster(view, devices))?;
    // Some of the disks that were read may have turned out to be former members.
    check_witnesses(&witnesses, &voters, devices)?;

    let buffer = Arc::new(WriteBuffer::new(journal.clone()));
    let open = kv.read(|view| OpenStripes::read_all(view, &journal))?;
    if !devices.is_observer() {
        let codec = kv.read(|view| view.get(&keys::settings()))?.unwrap_or_default().compress;
        open.take().for_each(|(id, bytes)| buffer.restore(id, codec, &bytes));
    }

    let space = Arc::new(SpaceAccount::new(journal.clone(), kv.clone(), buffer.clone()));
    let committer = Arc::new(Committer::new(journal.clone(), kv.clone(), buffer.clone()));
    let checkpointer =
        Checkpointer::new(journal.clone(), kv.clone(), space.clone(), committer.clone());
    let checkpointer = Arc::new(checkpointer);
    let merger = Merger::new(checkpointer.clone());
    let (data, appending) = (DataReader::new(store, buffer.clone(), open), Mutex::default());
    let volume = Volume {
        journal,
        kv,
        buffer,
        data,
        space,
        committer,
        checkpointer,
        merger,
        appending,
        changing_passphrase: Mutex::default(),
    };
    // This tells the allocator where new stripes fit.
    volume.space().limits();
    apply_settings(&volume).map(|()| volume)
}

/// Whether fewer than `k` of the slots of this stripe of the checkpoint have a disk.
fn lacks_disks(journal: &Journal, id: StripeId) -> bool {
    let (live, readable) = (journal.live(), journal.devices().readable());
    live.root.stripes().filter(|it| it.id == id).any(|RunStripe { record, .. }| {
        record.slots().filter(|&slot| readable.contains(slot)).count() < record.code.geometry().k()
    })
}

/// Has the device set follow the journal on which slots there are, and who fills them.
pub(super) fn restore_roster(view: &View, devices: &DeviceSet) -> Result<()> {
    let (roster, mut records) = (devices.roster(), BTreeMap::new());
    for entry in view.scan(&keys::disks(), &keys::disks()) {
        let (mut key, record) = entry?;
        let slot = key.number().ok().filter(|&slot| slot < MAX_SLOTS as u64);
        records.insert(Slot(slot.ok_or(FormatError::Damaged("a bad slot"))? as u16), record);
    }
    roster.extend_to(records.last_key_value().map_or(0, |(slot, _)| slot.index() + 1));
    for SlotInfo { slot, identity, record: assumed, .. } in devices.slots() {
        if let Some(member) = view.get(&keys::member(slot))? {
            devices.expect(slot, member.identity);
        }
        match records.remove(&slot) {
            Some(record) if record != assumed => roster.update(slot, |it| *it = record),
            // An `add` was cut short before it had made the disk.
            None if identity.is_none() && slot.index() >= devices.first_geometry().n() => {
                roster.update(slot, |it| it.role = Role::Removed);
            }
            _ => {}
        }
    }
    roster
        .set_geometry(view.get(&keys::shape())?.map_or(devices.first_geometry(), |it| it.geometry));
    Ok(())
}
