//! A prefix in a bucket, and what one process remembers of it, whichever disk is there.

use quick_cache::sync::Cache;
use twox_hash::{XxHash3_64, XxHash3_128};

use super::client::{Depth, S3Client, Versioned};
use super::names::{home, stamp_name};
use crate::backend::error::{DiskError, Result};
use crate::backend::superblock::{MAX_SUPERBLOCK, Superblock};
use crate::backend::{BackingFs, Contents, DirectoryInfo, DiskSpace, LABEL_NAME, ProbeResult};
use crate::format::{BucketAddress, PoolId, StripeId};
use crate::prelude::*;
use crate::sys::{FilesystemId, IoStats};

/// A store does not say how much it can take.
const NOMINAL_SIZE: u64 = 256 << 40;
/// Requests cost money, so a probe's answer is used for this long, unless a call fails or the stamp is written.
const PROBE_KEPT_FOR: Duration = Duration::from_secs(60);

const REMEMBERED_VERSIONS: usize = 4096;

pub struct Bucket {
    pub(super) client: S3Client,
    /// Of shards that are not at their first.
    pub(super) shard_versions: Cache<StripeId, String>,
    /// This process has deleted no later shard.
    pub(super) last_deleted: Mutex<Option<StripeId>>,
    /// Counts the events that outdate a probe.
    changes: AtomicU64,
    last_probe: Mutex<Option<LastProbe>>,
    /// When a write last failed and why, until a test write has succeeded.
    pub(super) write_failure: Mutex<Option<(Instant, String)>>,
}

#[derive(Clone)]
struct LastProbe {
    pool: PoolId,
    changes: u64,
    at: Instant,
    found: SuperblockObjects,
}

#[derive(Clone)]
pub(super) struct SuperblockObjects {
    pub label: Option<Versioned>,
    pub stamp: Option<Versioned>,
}

impl SuperblockObjects {
    /// A label is emptied instead of deleted, since only a write can be conditional.
    pub fn label_bytes(&self) -> Option<&[u8]> {
        self.label.as_ref().map(|it| &it.bytes[..]).filter(|bytes| !bytes.is_empty())
    }

    pub fn parse(&self) -> Superblock {
        Superblock::parse(self.label_bytes(), self.stamp.as_ref().map(|it| &it.bytes[..]))
    }
}

impl Bucket {
    /// Makes no request, and fails if there are no credentials.
    pub fn open(address: &BucketAddress, timeout: Duration) -> io::Result<Arc<Self>> {
        S3Client::open(address, timeout).map(Self::new).map_err(io::Error::other)
    }

    pub(super) fn new(client: S3Client) -> Arc<Self> {
        let (last_deleted, changes, last_probe, write_failure) = Default::default();
        Arc::new(Self {
            client,
            shard_versions: Cache::new(REMEMBERED_VERSIONS),
            last_deleted,
            changes,
            last_probe,
            write_failure,
        })
    }

    pub fn stats(&self) -> &IoStats {
        &self.client.stats
    }

    /// The store's name, and the place in it.
    pub fn full_name(&self) -> String {
        let BucketAddress { bucket, prefix, .. } = &self.client.address;
        format!("{}/{bucket}/{prefix}", self.client.store_name)
    }

    pub(super) fn space(&self) -> DiskSpace {
        DiskSpace {
            device: XxHash3_64::oneshot(self.full_name().as_bytes()),
            total: NOMINAL_SIZE,
            free: NOMINAL_SIZE,
            reserved: 0,
        }
    }

    /// The store stands in for a filesystem, a device and a mount point.
    pub fn filesystem(&self) -> BackingFs {
        let name = self.client.store_name.clone();
        let (id, devices) = (
            FilesystemId::of_store(XxHash3_128::oneshot(name.as_bytes())),
            [XxHash3_64::oneshot(name.as_bytes())].into(),
        );
        BackingFs {
            id,
            mount_point: name,
            space: self.space(),
            contents: Contents::Nothing,
            devices,
            is_rotational: false,
            machine: None,
        }
    }

    pub(super) fn read_label(&self) -> Result<Option<Versioned>> {
        self.client.get_small(LABEL_NAME, MAX_SUPERBLOCK)
    }

    pub(super) fn read_stamp(&self, pool: PoolId) -> Result<Option<Versioned>> {
        self.client.get_small(&stamp_name(pool), MAX_SUPERBLOCK)
    }

    pub(super) fn read_superblock(&self, pool: PoolId) -> Result<SuperblockObjects> {
        Ok(SuperblockObjects { label: self.read_label()?, stamp: self.read_stamp(pool)? })
    }

    pub(super) fn forget_probe(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// It costs a disk that has not changed one request in each [`PROBE_KEPT_FOR`].
    pub(super) fn probe_superblock(&self, pool: PoolId) -> Result<SuperblockObjects> {
        let changes = self.changes.load(Ordering::SeqCst);
        let last = self
            .last_probe
            .lock()
            .clone()
            .filter(|last| (last.pool, last.changes) == (pool, changes));
        let found = match last {
            Some(last) if last.at.elapsed() < PROBE_KEPT_FOR => return Ok(last.found),
            Some(last) if self.read_stamp(pool)? == last.found.stamp => last.found,
            _ => self.read_superblock(pool)?,
        };
        let is_sound = found.parse().damaged_count() == 0;
        *self.last_probe.lock() =
            is_sound.then(|| LastProbe { pool, changes, at: Instant::now(), found: found.clone() });
        Ok(found)
    }

    /// What a place is that holds no whole superblock. A bucket that is not there fails, and so is never blank.
    pub(super) fn probe_leftovers(
        &self,
        pool: PoolId,
        found: &SuperblockObjects,
    ) -> Result<ProbeResult> {
        let (names, own) = (self.client.list_some("", Depth::Children)?, pool.0.to_string());
        if let Some(name) = names.iter().find(|&name| name != LABEL_NAME && *name != own) {
            return Ok(ProbeResult::Unusable(format!(
                "it holds {name:?}, which is not this pool's"
            )));
        }
        if !names.contains(&own) {
            let is_foreign = found.label_bytes().is_some() && found.parse().label().is_none();
            let foreign = || ProbeResult::Unusable("it has a label that is not this pool's".into());
            return Ok(if is_foreign { foreign() } else { ProbeResult::Blank { activity: 0 } });
        }
        Ok(ProbeResult::Blank {
            activity: XxHash3_64::oneshot(
                self.client.list_some(&home(pool), Depth::All)?.concat().as_bytes(),
            ),
        })
    }

    /// Says why a blank place here is not the one that was chosen in `store`, if it is not.
    pub fn why_missing(&self, store: &str) -> Option<String> {
        let here = &self.client.store_name;
        (here != store).then(|| {
            format!(
                "it is empty at {here}, and was made at {store}; set AWS_ENDPOINT_URL or AWS_REGION"
            )
        })
    }

    pub fn survey(&self) -> Result<DirectoryInfo> {
        let names = self.client.list_some("", Depth::Children)?;
        let mut found = SuperblockObjects { label: self.read_label()?, stamp: None };
        let named =
            || names.iter().filter_map(|name| name.parse().ok().map(PoolId)).exactly_one().ok();
        if let Some(pool) = found.parse().label().map(|label| label.pool).or_else(named) {
            found.stamp = self.read_stamp(pool)?;
        }
        let (superblock, BackingFs { mount_point, space, devices, .. }) =
            (found.parse(), self.filesystem());
        Ok(DirectoryInfo {
            directory: space.device,
            device: devices.into_iter().next().unwrap_or_default(),
            mount_point,
            occupant: names
                .into_iter()
                .find(|name| name != LABEL_NAME || found.label_bytes().is_some()),
            label: superblock.label(),
            commit_lsn: superblock.stamp().map_or(0, |stamp| stamp.watermarks.commit_lsn.number),
            too_new: superblock.too_new(),
        })
    }

    /// Removes what a format that failed has left.
    pub fn erase(&self, pool: PoolId) -> Result<(), DiskError> {
        if self.read_superblock(pool)?.parse().label().is_some_and(|label| label.pool == pool) {
            self.client.delete("", &[LABEL_NAME.into()])?;
        }
        self.client.delete(&home(pool), &self.client.list(&home(pool), Depth::All)?)
    }
}
