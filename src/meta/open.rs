//! Brings the index to the head of the journal, and takes back stripes that were never sealed.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::commit::Committer;
use super::index::Index;
use super::journal::{self, Journal, Live, Position, Tail};
use super::staging::Staging;
use super::{Access, Key, Meta, MetaError, Result, Table, View, checkpoint, key};
use crate::disk::{Slot, StripeId};
use crate::store::Store;

type Tails = BTreeMap<StripeId, Vec<Tail>>;

/// The last record that the index holds in full. Absent during a replay.
pub fn applied_key() -> Key<Position> {
    Key::new(Table::Applied)
}

impl Meta {
    /// Labels blank disks as the members of a new pool, with an empty journal.
    pub fn format(store: &Store) -> Result<()> {
        let mut journal = Journal::empty();
        Slot::first(store.geometry.n()).try_for_each(|slot| journal.recreate(store, slot))
    }

    /// Writes nothing to the disks: the first change does.
    pub fn open(store: Arc<Store>, index_path: &Path, access: Access) -> Result<Self> {
        let loaded = journal::load(&store)?;
        let live = &loaded.journal.live;
        let (index, tails) =
            reuse_index(&store, index_path, live, &loaded.history).or_else(|why| {
                if live.head().number > 0 {
                    log::warn!("rebuilding the index from the disks: {why}");
                }
                rebuild_index(&store, index_path, live)
            })?;

        let index = Arc::new(index);
        let mut view = View {
            index: index.clone(),
            committing: Arc::default(),
            pending: Default::default(),
            staging: Staging::new(store.geometry),
            version: 0,
            promised: 0,
        };
        for slot in Slot::first(store.geometry.n()) {
            if let Some(member) = view.member(slot)? {
                store.members.expect(slot, member.identity);
            }
        }
        loaded.check_witnesses(&store)?;
        restore(&mut view, tails)?;

        Ok(Self {
            store,
            access,
            index,
            state: RwLock::new(view),
            keepers: loaded.journal.keepers.clone(),
            committer: Mutex::new(Committer::new(loaded.journal)),
            checkpointing: Mutex::default(),
            deletable: Mutex::default(),
            staging_changed: Default::default(),
        })
    }
}

fn reuse_index(
    store: &Store,
    path: &Path,
    live: &Live,
    history: &HashSet<Position>,
) -> Result<(Index, Tails), String> {
    let index = Index::open(path).map_err(|error| format!("it cannot be opened: {error}"))?;
    let applied =
        index.get(&applied_key().0).ok().flatten().ok_or("it is missing or incomplete")?;
    if !key::decode(applied.as_ref()).is_ok_and(|position| history.contains(&position)) {
        return Err("it is from another point in history".into());
    }
    let tails = replay(store, &index, live).map_err(|error| error.to_string())?;
    Ok((index, tails))
}

fn rebuild_index(store: &Store, path: &Path, live: &Live) -> Result<(Index, Tails)> {
    let index = Index::create_empty(path)?;
    for stripe in &live.root.stripes {
        index.apply(checkpoint::read_stripe(store, stripe)?.iter())?;
    }
    let tails = replay(store, &index, live)?;
    Ok((index, tails))
}

/// Applies every live record, also those that the index claims to have: sled can lose part of a
/// batch without saying so.
fn replay(store: &Store, index: &Index, live: &Live) -> Result<Tails> {
    let applied = applied_key().0;
    index.apply([(&applied[..], None)])?;
    let mut tails = Tails::new();
    for segment in &live.segments {
        let entries = segment.fetch(store)?;
        let mut latest = BTreeMap::new();
        for entry in &entries {
            latest.extend(entry.record.changes.iter());
            entry
                .record
                .tails
                .iter()
                .for_each(|t| tails.entry(t.stripe).or_default().push(t.clone()));
        }
        index.apply(latest)?;
    }
    index.apply([(&applied[..], Some(&key::encode(&live.head())[..]))])?;
    Ok(tails)
}

fn restore(view: &mut View, tails: Tails) -> Result<()> {
    for (id, tails) in tails {
        if view.usage(id)? == 0 || view.stripe(id)?.is_some() {
            continue;
        }
        let mut bytes = Vec::new();
        for tail in tails {
            if tail.offset != bytes.len() {
                return Err(MetaError::Damaged("the journal lacks part of an open stripe"));
            }
            bytes.extend_from_slice(&tail.bytes);
        }
        view.staging.restore(id, bytes);
    }
    Ok(())
}
