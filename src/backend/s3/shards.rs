//! Shards in a bucket, at `shards/ID/VERSION`.
//!
//! A request can land long after its sender has given up, or has been fenced. So no name gets a shard twice, and a
//! deletion takes only names that were listed before the claim was confirmed. The writer that begins a stripe uses
//! version `0`, which saves most reads a listing. Whoever writes a later one empties that, so it stays taken.

use super::bucket::Bucket;
use super::claim::Claim;
use super::client::{Depth, S3Client};
use super::names::{home, pair_name, parse_pair};
use crate::backend::error::{DiskError, Result};
use crate::backend::shard::join_ranges;
use crate::format::{Epoch, PoolId, StripeId};
use crate::prelude::*;

const FIRST_VERSION: &str = "0";
/// A request takes about as long as this many bytes do.
pub const REQUEST_BYTES: usize = 1 << 20;

/// All versions of one shard.
pub struct ShardObjects<'a> {
    bucket: &'a Bucket,
    id: StripeId,
    folder: String,
}

fn all_of(pool: PoolId) -> String {
    home(pool) + "shards/"
}

impl<'a> ShardObjects<'a> {
    pub fn of(bucket: &'a Bucket, pool: PoolId, id: StripeId) -> Self {
        Self {
            bucket,
            id,
            folder: format!("{}{}/", all_of(pool), pair_name(id.epoch.0, id.counter)),
        }
    }

    fn name(&self, version: &str) -> String {
        format!("{}{version}", self.folder)
    }

    /// Oldest first.
    fn versions(&self) -> Result<Vec<String>> {
        self.bucket.client.list(&self.folder, Depth::All)
    }

    pub fn put(&self, claim: &Claim, bytes: Bytes) -> Result<()> {
        let (Bucket { client, shard_versions, last_deleted, .. }, first) =
            (self.bucket, self.name(FIRST_VERSION));
        let is_untouched =
            claim.stamped_epoch() == Some(self.id.epoch) && *last_deleted.lock() < Some(self.id);
        if is_untouched && client.put_if(&first, None, bytes.clone())? {
            return claim.confirm();
        }
        let mut older = self.versions()?;
        older.retain(|version| version != FIRST_VERSION);
        let serial = older
            .iter()
            .filter_map(|name| parse_pair(name))
            .map(|(_, serial)| serial.saturating_add(1))
            .max();
        let version = format!(
            "{}.{:016x}",
            pair_name(claim.epoch().0, serial.unwrap_or(0)),
            rand::random::<u64>()
        );
        client.put(&self.name(&version), bytes)?;
        self.delete_versions(claim, &older)?;
        // A writer that has been fenced may still be sealing the same stripe, with other bytes.
        client.put(&first, Bytes::new())?;
        shard_versions.insert(self.id, version);
        Ok(())
    }

    pub fn delete(&self, claim: &Claim) -> Result<()> {
        self.bucket.shard_versions.remove(&self.id);
        self.delete_versions(claim, &self.versions()?)
    }

    fn delete_versions(&self, claim: &Claim, listed: &[String]) -> Result<()> {
        let mut last_deleted = self.bucket.last_deleted.lock();
        *last_deleted = last_deleted.max(Some(self.id));
        drop(last_deleted);
        claim.confirm()?;
        self.bucket.client.delete(&self.folder, listed)
    }

    pub fn read(&self, ranges: &[Range<usize>]) -> Result<Bytes> {
        let joined = join_ranges(ranges.iter().cloned(), REQUEST_BYTES);
        let get = |version: &str| {
            self.bucket.client.get_ranges(
                &joined.iter().map(|range| (self.name(version), range.clone())).collect_vec(),
            )
        };
        let known =
            self.bucket.shard_versions.get(&self.id).unwrap_or_else(|| FIRST_VERSION.into());
        let pieces = match get(&known) {
            Err(error @ (DiskError::Missing | DiskError::Corrupt(_))) => {
                let newest = self.versions()?.pop().filter(|it| *it != known).ok_or(error)?;
                self.bucket.shard_versions.insert(self.id, newest.clone());
                get(&newest)
            }
            found => found,
        }?;
        let cut = |range: &Range<usize>| {
            let at = joined.partition_point(|it| it.start <= range.start) - 1;
            pieces[at].slice(range.start - joined[at].start..range.end - joined[at].start)
        };
        Ok(ranges
            .iter()
            .map(cut)
            .exactly_one()
            .unwrap_or_else(|all| all.collect_vec().concat().into()))
    }
}

/// The next page of them.
pub fn list(client: &S3Client, pool: PoolId, start: StripeId) -> Result<Vec<StripeId>> {
    let id = |name: &String| {
        parse_pair(name)
            .map(|(epoch, counter)| StripeId { epoch: Epoch(epoch), counter })
            .filter(|&id| id >= start)
    };
    let after = pair_name(start.epoch.0, start.counter);
    let names = client.list_until(&all_of(pool), Some(&after), Depth::All, |names| {
        names.iter().any(|name| id(name).is_some())
    })?;
    Ok(names.iter().filter_map(id).dedup().collect())
}
