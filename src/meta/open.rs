//! Reads the journal, opens the index, and takes back stripes that were never sealed.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::checkpoint;
use super::commit::Committer;
use super::index::Index;
use super::journal::{self, Journal, Live};
use super::staging::Staging;
use super::{Access, Meta, MetaError, Result, View};
use crate::disk::{Slot, StripeId};
use crate::store::{Place, Store};

impl Meta {
    /// Labels blank disks as the members of a new pool, with an empty journal.
    pub fn format(store: &Store) -> Result<()> {
        let mut journal = Journal::new(Live::default());
        Slot::first(store.geometry.n()).try_for_each(|slot| journal.enrol(store, slot, Place::Same))
    }

    /// Writes nothing to the disks: the first change does. With no path, the index is in memory.
    pub fn open(store: Arc<Store>, index_path: Option<&Path>, access: Access) -> Result<Self> {
        Self::open_watched(store, index_path, access, &|_, _| ())
    }

    /// Tells `watch` how many bytes it has read, and of how many, if the index must be rebuilt.
    pub fn open_watched(
        store: Arc<Store>,
        index_path: Option<&Path>,
        access: Access,
        watch: &dyn Fn(u64, u64),
    ) -> Result<Self> {
        let loaded = journal::load(&store)?;
        let live = loaded.journal.published.clone();
        let index = Index::open(store.clone(), live.clone(), index_path, &loaded.history, watch)?;

        let index = Arc::new(index);
        let mut view = View {
            index: index.clone(),
            committing: Arc::default(),
            pending: Default::default(),
            staging: Staging::new(store.geometry),
            members: store.members.clone(),
            version: 0,
            promised: 0,
        };
        for slot in Slot::first(store.geometry.n()) {
            if let Some(member) = view.member(slot)? {
                store.members.expect(slot, member.identity);
            }
        }
        loaded.journal.check_witnesses(&store)?;
        restore(&mut view, &store, &live.get())?;
        view.publish_shares();

        Ok(Self {
            store,
            access,
            index,
            // What the live journal has shed is not known, so a full pool gets to find out.
            shed: checkpoint::worthwhile_when_full(&live.get()).into(),
            live,
            state: RwLock::new(view),
            committer: Mutex::new(Committer::new(loaded.journal)),
            checkpointing: Mutex::default(),
            deletable: Mutex::default(),
            deleting: Mutex::default(),
            staging_changed: Default::default(),
            commit_failure: Mutex::default(),
        })
    }
}

fn restore(view: &mut View, store: &Store, live: &Live) -> Result<()> {
    let mut open = BTreeMap::<StripeId, Vec<u8>>::new();
    for segment in &live.segments {
        for tail in segment.fetch(store)?.into_iter().flat_map(|entry| entry.record.tails) {
            let id = tail.stripe;
            if !open.contains_key(&id) && (!view.is_in_use(id)? || view.stripe(id)?.is_some()) {
                continue;
            }
            let bytes = open.entry(id).or_default();
            if tail.offset != bytes.len() {
                return Err(MetaError::Damaged("the journal lacks part of an open stripe"));
            }
            bytes.extend_from_slice(&tail.bytes);
        }
    }
    open.into_iter().for_each(|(id, bytes)| view.staging.restore(id, bytes));
    Ok(())
}
