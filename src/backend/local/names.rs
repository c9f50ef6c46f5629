//! File names in a disk's directory.

use crate::format::{Epoch, Object, PoolId, SegmentId, StripeId};
use crate::prelude::*;

pub const LABEL_NAME: &str = "coopfs-label";
pub const PROBE: &str = "probe";
pub const RESERVE: &str = "reserve";
pub const TEMPORARY: &str = "tmp-";
const SEGMENT: &str = "journal-";
const BUCKET: &str = "shards-";
/// Shards per directory, which bounds a listing.
const BUCKET_SIZE: u64 = 4096;

pub struct Names {
    pub root: PathBuf,
    /// The pool's subdirectory, which holds everything but the label.
    pub home: PathBuf,
}

impl Names {
    pub fn new(root: &Path, pool: PoolId) -> Self {
        Self { root: root.to_owned(), home: root.join(pool.0.to_string()) }
    }

    pub fn path(&self, object: Object) -> PathBuf {
        match object {
            Object::Label => self.root.join(LABEL_NAME),
            Object::Stamp => self.home.join("stamp"),
            Object::Segment(id) => self.home.join(format!("{SEGMENT}{}-{}", id.epoch.0, id.first)),
            Object::Shard(id) => self.bucket(id).join(id.to_string()),
        }
    }

    pub fn bucket(&self, id: StripeId) -> PathBuf {
        self.home.join(format!("{BUCKET}{}", bucket_start(id)))
    }
}

pub fn bucket_start(id: StripeId) -> StripeId {
    StripeId { counter: id.counter - id.counter % BUCKET_SIZE, ..id }
}

pub fn parse_shard(name: &str) -> Option<StripeId> {
    let (epoch, counter) = name.split_once('-')?;
    let id = StripeId { epoch: Epoch(epoch.parse().ok()?), counter: counter.parse().ok()? };
    (id.to_string() == name).then_some(id)
}

pub fn parse_bucket(name: &str) -> Option<StripeId> {
    parse_shard(name.strip_prefix(BUCKET)?).filter(|&id| id == bucket_start(id))
}

pub fn parse_segment(name: &str) -> Option<SegmentId> {
    let id = parse_shard(name.strip_prefix(SEGMENT)?)?;
    Some(SegmentId { epoch: id.epoch, first: id.counter })
}
