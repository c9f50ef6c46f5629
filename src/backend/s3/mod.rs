//! The back end for a prefix in an S3 bucket, which has no append and no lock.

mod account;
mod bucket;
mod claim;
mod client;
mod errors;

mod names;
mod segments;
mod shards;
#[cfg(test)]
mod tests;
mod transport;

pub use bucket::Bucket;
use claim::Claim;
use shards::ShardObjects;

use super::error::{DiskError, Result};
use super::roles::{self, Assignment, HelperOutput};
use super::{
    Backend, BackingFs, Claims, DiskCapacity, DiskSpace, ObjectStore, ProbeResult, RepairRoles,
    Shard,
};
use crate::format::{KnownTerm, Object, PoolId, SegmentId, StripeId};
use crate::prelude::*;
use crate::sys::IoStats;

/// A bucket that is away, blank or not writable is asked this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

pub struct BucketDisk {
    bucket: Arc<Bucket>,
    pool: PoolId,
    /// The store that it was made in. A blank prefix in another is not the lost disk.
    store_name: Option<String>,
    claim: Mutex<Option<Arc<Claim>>>,
    run: Mutex<segments::Run>,
    reserved: AtomicU64,
    /// The last probe, if it found no disk.
    absence: Mutex<Option<(Instant, ProbeResult)>>,
}

impl BucketDisk {
    pub fn new(bucket: Arc<Bucket>, pool: PoolId, store_name: Option<String>) -> Self {
        let (claim, run, reserved, absence) = Default::default();
        Self { bucket, pool, store_name, claim, run, reserved, absence }
    }

    /// After a failure, the next probe asks the store.
    fn call<T>(&self, call: impl FnOnce(&client::S3Client) -> Result<T>) -> Result<T> {
        call(&self.bucket.client).inspect_err(|_| self.forget_probe())
    }

    fn write(&self, change: impl FnOnce(&client::S3Client, &Claim) -> Result<()>) -> Result<()> {
        let claim =
            self.claim.lock().clone().filter(|claim| !claim.has_ended()).ok_or(DiskError::Gone)?;
        self.absence.lock().take();
        self.call(|client| change(client, &claim)).map_err(|error| match error {
            DiskError::Refused(_) | DiskError::Unreachable(_) => {
                *self.bucket.write_failure.lock() = Some((Instant::now(), error.to_string()));
                // That has the disk tested, which shows whether it can still be read.
                DiskError::Io(io::Error::other(error.to_string()))
            }
            error => error,
        })
    }

    fn shard(&self, id: StripeId) -> ShardObjects<'_> {
        ShardObjects::of(&self.bucket, self.pool, id)
    }

    fn take_claim(&self, claim: impl FnOnce() -> Result<Claim>) -> Result<()> {
        self.release();
        let claim = self.call(|_| claim())?;
        *self.run.lock() = segments::Run::default();
        *self.claim.lock() = Some(claim.into());
        Ok(())
    }

    fn look(&self) -> Result<ProbeResult> {
        let found = self.bucket.probe_superblock(self.pool)?;
        let (superblock, claim) = (found.parse(), self.claim.lock().clone());
        let claimed = claim
            .and_then(|it| it.identity())
            .is_some_and(|own| superblock.label().is_some_and(|it| it.identity == own));
        if let Some(result) = superblock.identify(self.pool, claimed) {
            return Ok(result);
        }
        let why_missing = self.store_name.as_deref().and_then(|name| self.bucket.why_missing(name));
        why_missing.map_or_else(
            || self.bucket.probe_leftovers(self.pool, &found),
            |why| Ok(ProbeResult::Unusable(why)),
        )
    }
}

impl Backend for BucketDisk {
    fn is_remote(&self) -> bool {
        true
    }

    fn has_locks(&self) -> bool {
        false
    }

    fn io_stats(&self) -> Option<&IoStats> {
        Some(self.bucket.stats())
    }
}

impl Claims for BucketDisk {
    fn probe(&self) -> Result<ProbeResult> {
        if let Some((_, found)) =
            self.absence.lock().clone().filter(|(at, _)| at.elapsed() < RETRY_INTERVAL)
        {
            return Ok(found);
        }
        let found = match self.look() {
            Err(error @ (DiskError::Unreachable(_) | DiskError::Refused(_))) => {
                self.bucket.client.reload();
                ProbeResult::Unusable(error.to_string())
            }
            found => found?,
        };
        *self.absence.lock() = (!matches!(found, ProbeResult::Labelled { .. }))
            .then(|| (Instant::now(), found.clone()));
        Ok(found)
    }

    fn forget_probe(&self) {
        self.bucket.forget_probe();
        self.absence.lock().take();
    }

    fn claim(&self, known_term: Option<KnownTerm>) -> Result<()> {
        self.take_claim(|| Claim::of_member(&self.bucket, self.pool, known_term))
    }

    fn release(&self) {
        self.claim.lock().take().inspect(|claim| claim.end());
    }

    fn prepare(&self) -> Result<()> {
        self.take_claim(|| {
            if !matches!(self.look()?, ProbeResult::Blank { .. }) {
                return Err(DiskError::Gone);
            }
            self.bucket.client.check_conditional_writes(&names::home(self.pool))?;
            self.bucket.write_failure.lock().take();
            Claim::of_blank(&self.bucket, self.pool)
        })
    }

    /// It costs a request only while writes fail.
    fn test_write(&self) -> Result<()> {
        let failure = self.bucket.write_failure.lock().clone();
        match failure {
            Some((at, why)) if at.elapsed() < RETRY_INTERVAL => {
                return Err(DiskError::Io(io::Error::other(why)));
            }
            Some(_) => {
                self.bucket.client.reload();
                self.write(|client, _| {
                    client.put(&(names::home(self.pool) + "test-write"), Bytes::new())
                })?;
                self.bucket.write_failure.lock().take();
            }
            None => {}
        }
        self.write(|_, claim| claim.raise_term())
    }
}

impl DiskCapacity for BucketDisk {
    fn space(&self) -> Result<DiskSpace> {
        Ok(DiskSpace { reserved: self.reserved.load(Ordering::Relaxed), ..self.bucket.space() })
    }

    fn filesystem(&self) -> Result<Option<BackingFs>> {
        Ok(Some(self.bucket.filesystem()))
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.reserved.store(bytes, Ordering::Relaxed);
        Ok(())
    }
}

impl ObjectStore for BucketDisk {
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        let bytes = Bytes::from(parts.concat());
        self.write(|client, claim| match object {
            Object::Label => claim.put_label(bytes),
            Object::Stamp => claim.put_stamp(bytes),
            Object::Segment(id) => segments::put(client, claim, (self.pool, id), 0, bytes),
            Object::Shard(id) => self.shard(id).put(claim, bytes),
        })
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        let (offset, piece) = self.run.lock().add(segment, offset, bytes);
        self.write(|client, claim| {
            segments::put(client, claim, (self.pool, segment), offset, piece)
        })
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let Object::Shard(id) = object else {
            return Err(DiskError::Refused("only a shard is read in parts".into()));
        };
        self.call(|_| self.shard(id).read(ranges))
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        let mut bytes: Vec<u8> = self.call(|client| match object {
            Object::Label => self
                .bucket
                .read_label()?
                .filter(|it| !it.bytes.is_empty())
                .map(|it| it.bytes.into())
                .ok_or(DiskError::Missing),
            Object::Stamp => self
                .bucket
                .read_stamp(self.pool)?
                .map(|it| it.bytes.into())
                .ok_or(DiskError::Missing),
            Object::Segment(id) => segments::read_from(client, (self.pool, id), 0),
            Object::Shard(_) => Err(DiskError::Refused("a shard is only read in parts".into())),
        })?;
        bytes.truncate(limit);
        Ok(bytes)
    }

    fn read_appended(&self, segment: SegmentId, offset: u64) -> Result<Vec<u8>> {
        self.call(|client| segments::read_from(client, (self.pool, segment), offset))
    }

    fn most_bytes_from(&self, object: Object, offset: u64) -> Result<usize> {
        let Object::Segment(id) = object else { return Ok(usize::MAX) };
        let pieces = self.call(|client| segments::pieces(client, (self.pool, id), offset))?;
        Ok(pieces.iter().map(|(_, range)| range.len()).sum())
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write(|client, claim| match object {
            Object::Label | Object::Stamp => claim.put_label(Bytes::new()),
            Object::Segment(id) => segments::delete(client, claim, (self.pool, id)),
            Object::Shard(id) => self.shard(id).delete(claim),
        })
    }

    fn list_segments(&self) -> Result<Vec<SegmentId>> {
        self.call(|client| segments::list(client, self.pool))
    }

    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>> {
        self.call(|client| shards::list(client, self.pool, start))
    }
}

impl RepairRoles for BucketDisk {
    fn help(&self, assignment: &Assignment, shard: Shard, max_gap: usize) -> Result<HelperOutput> {
        roles::help(self, assignment, shard, max_gap.max(shards::REQUEST_BYTES))
    }
}
