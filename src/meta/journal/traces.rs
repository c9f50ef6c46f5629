//! Looks for keys in whatever records the disks have, when those do not add up to a history.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use super::Copy;
use crate::meta::key::{Key, decode};
use crate::store::Store;

/// The values under `prefix`, as each disk last heard of them. They may be outdated, or never have
/// been acknowledged, so they are only hints.
pub fn traces<T: DeserializeOwned>(store: &Store, prefix: &Key<T>) -> Vec<T> {
    let (readers, mut found) = (store.members.readers(), Vec::new());
    for (member, segments) in store.members.on_each(readers.iter(), |disk| disk.list_segments()) {
        let mut latest = BTreeMap::new();
        let copies = segments.into_iter().flatten().map(|id| Copy::read(store, member, id, false));
        for entry in copies.flatten().flat_map(|copy| copy.entries) {
            let changes = entry.record.changes.iter().filter(|(key, _)| key.starts_with(&prefix.0));
            latest.extend(changes.map(|(key, value)| (key.to_vec(), value.map(decode::<T>))));
        }
        found.extend(latest.into_values().flatten().flatten());
    }
    found
}
