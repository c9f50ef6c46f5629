//! A checkpoint: sorted runs of changes, which together hold every key as of one journal record.

use super::extend::delimited;
use super::ids::StripeId;
use super::lineage::Lineage;
use super::stamp::Lsn;
use super::stripe::StripeRecord;
use crate::prelude::*;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckpointRoot {
    pub base: Lsn,
    /// The writers up to `base`.
    pub lineage: Lineage,
    /// Oldest first. A key has the value that the newest run with that key gives it.
    pub runs: Vec<Run>,
}

/// Changes in key order. The oldest run has no tombstones, since there is nothing for them to hide.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Run {
    pub stripes: Vec<RunStripe>,
    /// Roughly the bytes that merging it into the oldest run would free.
    pub garbage: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunStripe {
    pub id: StripeId,
    pub record: StripeRecord,
    /// Empty in version 1, which does not record it.
    pub first_key: Vec<u8>,
}

impl CheckpointRoot {
    pub fn stripes(&self) -> impl Iterator<Item = &RunStripe> {
        self.runs.iter().flat_map(|run| &run.stripes)
    }

    pub fn bytes(&self) -> u64 {
        self.runs.iter().map(Run::bytes).sum()
    }
}

impl Run {
    /// Before compression, which the next checkpoint cannot count on.
    pub fn bytes(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.record.frames.len as u64).sum()
    }

    pub fn ids(&self) -> impl Iterator<Item = StripeId> {
        self.stripes.iter().map(|stripe| stripe.id)
    }
}

/// A record's optional root. The first two cases are version 1's.
#[derive(Serialize, Deserialize)]
enum StoredRoot {
    None,
    OneRun { base: Lsn, lineage: Lineage, stripes: Vec<(StripeId, StripeRecord)> },
    Runs(#[serde(with = "delimited")] CheckpointRoot),
}

/// Serde for a record's optional root, in version 1's form wherever that holds all of it.
pub mod stored_root {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(
        root: &Option<CheckpointRoot>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        let stored = match root.clone() {
            None => StoredRoot::None,
            Some(root)
                if root.runs.len() == 1 && root.stripes().all(|it| it.first_key.is_empty()) =>
            {
                let stripes = root.stripes().map(|it| (it.id, it.record.clone())).collect();
                StoredRoot::OneRun { base: root.base, lineage: root.lineage, stripes }
            }
            Some(root) => StoredRoot::Runs(root),
        };
        stored.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<CheckpointRoot>, D::Error> {
        Ok(match StoredRoot::deserialize(from)? {
            StoredRoot::None => None,
            StoredRoot::OneRun { base, lineage, stripes } => {
                let stripe = |(id, record)| RunStripe { id, record, first_key: Vec::new() };
                let run = Run { stripes: stripes.into_iter().map(stripe).collect(), garbage: 0 };
                Some(CheckpointRoot { base, lineage, runs: vec![run] })
            }
            StoredRoot::Runs(root) => Some(root),
        })
    }
}
