//! All keys as of one commit, read from the checkpoint and the journal while commits go on.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::MutexGuard;
use serde::de::DeserializeOwned;

use super::checkpoint::Checkpointing;
use super::journal::Live;
use super::{Meta, Result, Suffix, Table, key};
use crate::disk::StripeId;
use crate::store::Store;

pub struct Committed<'a> {
    store: &'a Store,
    live: Arc<Live>,
    /// A new checkpoint would free what is being read.
    _checkpointing: MutexGuard<'a, Checkpointing>,
}

/// A key and its value, whose type the reader learns from the key.
pub struct Stored<'a> {
    pub table: Table,
    pub key: Suffix,
    value: &'a [u8],
}

impl Stored<'_> {
    pub fn value<T: DeserializeOwned>(&self) -> Result<T> {
        key::decode(self.value)
    }
}

impl Meta {
    /// `None` while part of the checkpoint or of the journal cannot be read.
    pub fn committed(&self) -> Result<Option<Committed<'_>>> {
        let _checkpointing = self.checkpointing.lock();
        let committed = Committed { store: &self.store, live: self.live.get(), _checkpointing };
        Ok((!self.is_truth_damaged()?).then_some(committed))
    }
}

impl Committed<'_> {
    /// The stripes that have bytes in the journal. Some may have been sealed since.
    pub fn open_stripes(&self) -> Result<BTreeSet<StripeId>> {
        let mut stripes = BTreeSet::new();
        for segment in &self.live.segments {
            let tails = segment.fetch(self.store)?.into_iter().flat_map(|entry| entry.record.tails);
            stripes.extend(tails.map(|tail| tail.stripe));
        }
        Ok(stripes)
    }

    /// In order, and without the tables of later releases.
    pub fn for_each(&self, mut visit: impl FnMut(Stored) -> Result<()>) -> Result<()> {
        self.live.for_each_key(self.store, |key, value| {
            Stored::parse(key, value).map_or(Ok(()), &mut visit)
        })
    }
}

impl<'a> Stored<'a> {
    pub(super) fn parse(key: &[u8], value: &'a [u8]) -> Option<Self> {
        let table = Table::from_repr(*key.first()?)?;
        Some(Self { table, key: Suffix { key: key.into(), at: 1 }, value })
    }
}
