//! The undo log, from which snapshots are read.
//!
//! The first change to one of an inode's keys after a snapshot saves the old value, or its absence, under
//! the key and the newest snapshot's id. A snapshot has the first value that was saved for it or for a
//! later one, and otherwise the live one. Extents are split and moved, so `fs` saves those itself.

use super::txn::Txn;
use super::view::{View, parse};
use crate::error::Result;
use crate::format::KeySuffix;
use crate::format::{
    Ino, Inode, Key, KeyBytes, SavedValue, Snapshot, SnapshotId, Table, decode_value, keys,
};
use crate::prelude::*;
use sled::InlineArray;

/// The inodes' keys as of a snapshot, or the live ones.
#[derive(Clone, Copy)]
pub struct AsOf<'a> {
    pub view: &'a View,
    pub snapshot: Option<Snapshot>,
}

/// A key, and its value unless it has none here.
type Version = (KeyBytes, Option<InlineArray>);

impl View {
    pub fn live(&self) -> AsOf<'_> {
        self.as_of(None)
    }

    pub fn as_of(&self, snapshot: Option<Snapshot>) -> AsOf<'_> {
        AsOf { view: self, snapshot }
    }

    /// The keys from `start` on that may differ between two snapshots, in order. The live keys count as the
    /// newest. It costs what has changed.
    pub fn changed_keys(
        &self,
        older: Snapshot,
        newer: Option<Snapshot>,
        start: &[u8],
    ) -> Result<impl Iterator<Item = Result<KeyBytes>> + use<'_>> {
        let mut lists = Vec::new();
        for entry in self.scan(&keys::snapshots(), &keys::snapshot(older.id)) {
            let id = entry?.1.snapshot.id;
            if older == Snapshot::EMPTY || newer.is_some_and(|newer| id >= newer.id) {
                break;
            }
            let list = keys::saved_by_snapshot(id, b"");
            let found = self.scan(&list, &keys::saved_by_snapshot(id, start));
            lists.push(found.map_ok(|(key, ())| KeyBytes::from_slice(key.rest())));
        }
        let first_new = KeyBytes::from_slice(keys::inode(older.inode_limit).as_bytes());
        let new = self.as_of(newer).versions(&[Table::Inode as u8], start.max(&first_new));
        let saved = lists.into_iter().kmerge_by(|a, b| a.as_ref().ok() < b.as_ref().ok());
        let saved = saved.dedup_by(|a, b| matches!((a, b), (Ok(a), Ok(b)) if a == b));
        let old = saved.take_while(move |key| key.as_ref().map_or(true, |key| *key < first_new));
        Ok(old.chain(new.map_ok(|(key, _)| key)))
    }
}

impl<'a> AsOf<'a> {
    pub fn get<T: DeserializeOwned>(self, key: &Key<T>) -> Result<Option<T>> {
        Ok(self.get_encoded(key.as_bytes())?.as_deref().map(decode_value).transpose()?)
    }

    pub fn inode(self, ino: Ino) -> Result<Option<Inode>> {
        if self.snapshot.is_none() { self.view.inode(ino) } else { self.get(&keys::inode(ino)) }
    }

    fn get_encoded(self, key: &[u8]) -> Result<Option<InlineArray>> {
        if let Some(snapshot) = self.snapshot {
            if !keys::is_within(key, snapshot) {
                return Ok(None);
            } else if let Some(saved) =
                self.view.scan(&keys::saved_values(key), &keys::saved(key, snapshot.id)).next()
            {
                return Ok(saved?.1.as_deref().map(InlineArray::from));
            }
        }
        self.view.get_encoded(key)
    }

    /// The keys under `prefix`, in order from `start` on.
    pub fn scan<T: DeserializeOwned>(
        self,
        prefix: &Key<T>,
        start: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'a, T> {
        let versions = self.versions(prefix.as_bytes(), start.as_bytes());
        parse(prefix.as_bytes().len(), versions.filter_map_ok(|(key, value)| Some((key, value?))))
    }

    /// Every key that has a value in some snapshot comes once, so a caller can bound its work.
    fn versions(
        self,
        prefix: &[u8],
        start: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Version>> + 'a> {
        let live = self.view.entries(prefix, start);
        let Some(snapshot) = self.snapshot else {
            return Box::new(live.map_ok(|(key, value)| (key, Some(value))));
        };
        let [prefix, start] = [prefix, start].map(|key| Key::<()>::new(Table::Saved).bytes(key));
        let saved = self.view.entries(prefix.as_bytes(), start.as_bytes()).map(move |entry| {
            let (key, value) = entry?;
            let (key, id) = keys::split_saved(&key[1..])?;
            let value =
                (id >= snapshot.id).then(|| decode_value::<SavedValue>(&value)).transpose()?;
            Ok((
                KeyBytes::from_slice(key),
                value.map(|value| value.as_deref().map(InlineArray::from)),
            ))
        });
        let live = live.map_ok(|(key, value)| (key, Some(Some(value))));
        let all = saved.merge_by(live, |a: &Result<_>, b| {
            a.as_ref().ok().map(|it| &it.0) <= b.as_ref().ok().map(|it| &it.0)
        });
        let first = all.coalesce(|a, b| match (a, b) {
            (Ok((key, earlier)), Ok((next, later))) if key == next => {
                Ok(Ok((key, earlier.or(later))))
            }
            pair => Err(pair),
        });
        let within = first.take_while(move |it| {
            it.as_ref().map_or(true, |(key, _)| keys::is_within(key, snapshot))
        });
        Box::new(within.map_ok(|(key, value)| (key, value.flatten())))
    }
}

impl Txn {
    /// Saves what the newest snapshot needs of the keys that have changed so far. Every transaction ends
    /// with this.
    pub fn save_old_values(&mut self) -> Result<()> {
        let Some((id, changed)) = self.take_unsaved() else { return Ok(()) };
        for key in changed {
            if self.get_encoded(keys::saved(&key, id).as_bytes())?.is_none() {
                let old =
                    self.get_encoded_before(&key)?.map(|value| Bytes::copy_from_slice(&value));
                self.save(&key, id, &old);
            }
        }
        Ok(())
    }

    fn save(&mut self, key: &[u8], id: SnapshotId, value: &SavedValue) {
        self.put(keys::saved(key, id), value);
        self.put(keys::saved_by_snapshot(id, key), &());
    }

    /// Gives a live key the value that it has in `snapshot`.
    pub fn restore(&mut self, key: &[u8], snapshot: Snapshot) -> Result<()> {
        let (wanted, now) = (self.as_of(Some(snapshot)).get_encoded(key)?, self.get_encoded(key)?);
        if wanted != now {
            self.change(key, wanted.as_deref());
            self.note_dropped(now.map_or(0, |value| value.len()))?;
        }
        Ok(())
    }

    /// Drops up to `limit` of the values that were saved for a snapshot, from the key `start` on, or passes them
    /// to the `previous` one if that has been reading them. Returns their keys.
    pub fn release_saved(
        &mut self,
        id: SnapshotId,
        previous: Option<Snapshot>,
        start: &[u8],
        limit: usize,
    ) -> Result<Vec<Vec<u8>>> {
        let listed = self
            .scan(&keys::saved_by_snapshot(id, b""), &keys::saved_by_snapshot(id, start))
            .take(limit);
        let listed: Vec<_> = listed.map_ok(|(key, ())| key.rest().to_vec()).try_collect()?;
        for key in &listed {
            let value = self.get(&keys::saved(key, id))?;
            self.delete(keys::saved(key, id));
            self.delete(keys::saved_by_snapshot(id, key));
            let Some(value) = value else { continue };
            self.note_dropped(value.as_ref().map_or(0, Bytes::len))?;
            if let Some(previous) = previous.filter(|&previous| keys::is_within(key, previous))
                && self.get(&keys::saved(key, previous.id))?.is_none()
            {
                self.save(key, previous.id, &value);
            }
        }
        Ok(listed)
    }
}
