//! The back end that a mount has for a server.

use super::key::ClusterKey;
use super::link::Link;
use super::protocol::{
    Call, ClaimId, MessageRef, ProbeAnswer, Receipt, Request, ShardRef, WriteOp,
};
use crate::backend::directory::DirectoryInfo;
use crate::backend::error::{DiskError, Result};
use crate::backend::filesystem::BackingFs;
use crate::backend::network::block_on;
use crate::backend::roles::{
    Assignment, Exchange, HelperOutput, MessageBody, NewcomerState, RepairId, RepairMessage,
};
use crate::backend::shard::Shard;
use crate::backend::{
    Backend, Claims, DiskCapacity, DiskSpace, MAX_SEGMENT, ObjectStore, ProbeResult, RepairRoles,
};
use crate::format::{Address, FormatVersion, KnownTerm, Object, PoolId, SegmentId, StripeId};
use crate::prelude::*;
use crate::sys::{IoStats, Operation};

/// For calls whose failure does no harm.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(1);
const SPACE_FRESH_FOR: Duration = Duration::from_millis(20);

pub struct RemoteDisk {
    link: Link,
    pool: PoolId,
    mount_point: String,
    timeout: Duration,
    client: u64,
    /// Numbers the claims and the writes.
    counter: AtomicU64,
    claim_id: Mutex<Option<ClaimId>>,
    /// The last that was granted, which wants releasing even if it has been given up.
    granted: Mutex<Option<ClaimId>>,
    /// Came with the last write, whose caller is about to ask for it.
    space: Mutex<Option<(Instant, DiskSpace)>>,
    /// The server's, as its last probe gave it.
    newest_format: Mutex<FormatVersion>,
    serves_bucket: AtomicBool,
    was_leased: Mutex<Option<bool>>,
    wants_fresh_probe: AtomicBool,
    stats: IoStats,
}

impl RemoteDisk {
    /// `mount_point` is the one that the server's directory was on when it became a disk. A server
    /// that falls silent is given up well before the `disk_timeout`, and so is offline, not
    /// faulted.
    pub fn new(
        address: Address,
        key: Arc<ClusterKey>,
        pool: PoolId,
        mount_point: String,
        disk_timeout: Duration,
    ) -> Self {
        let (link, timeout) = (Link::new(address, key, disk_timeout / 3), disk_timeout * 9 / 10);
        let (counter, claim_id, granted, space) = Default::default();
        let (client, newest_format) = (rand::random(), FormatVersion::NEWEST.into());
        Self {
            link,
            pool,
            mount_point,
            timeout,
            client,
            counter,
            claim_id,
            granted,
            space,
            newest_format,
            serves_bucket: false.into(),
            was_leased: Mutex::default(),
            wants_fresh_probe: true.into(),
            stats: IoStats::default(),
        }
    }

    pub fn survey(&self) -> Result<DirectoryInfo> {
        let info: DirectoryInfo = self.ask(Call::Survey)?;
        // Its verdict is about the server, which a probe tells the age of.
        if info.too_new.is_some()
            && self.probe().map(|_| self.newest_format())? < FormatVersion::NEWEST
        {
            return Err(DiskError::OldServer);
        }
        Ok(info)
    }

    /// Removes what a format that failed has left.
    pub fn erase(&self) -> Result<()> {
        self.claim(None)?;
        let erased = self.write(WriteOp::Erase, Vec::new());
        self.release();
        erased
    }

    fn send<T: DeserializeOwned>(
        &self,
        (claim_id, call): (Option<ClaimId>, Call),
        payload: Vec<Bytes>,
        expected: usize,
        timeout: Duration,
    ) -> Result<(T, Bytes)> {
        let request = Request { pool: self.pool, claim_id, call };
        block_on(self.link.call(&request, payload, expected, timeout))
    }

    fn with_claim(&self, call: Call) -> (Option<ClaimId>, Call) {
        (*self.claim_id.lock(), call)
    }

    fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        Ok(self.send(self.with_claim(call), Vec::new(), 0, self.timeout)?.0)
    }

    fn fetch(&self, call: Call, expected: usize) -> Result<Bytes> {
        let fetch =
            || Ok(self.send::<()>(self.with_claim(call), Vec::new(), expected, self.timeout)?.1);
        self.stats.measure(Operation::Read, Bytes::len, fetch)
    }

    fn send_best_effort(&self, call: (Option<ClaimId>, Call)) {
        let _ = self.send::<()>(call, Vec::new(), 0, BEST_EFFORT_TIMEOUT);
    }

    fn acquire(&self, call: Call) -> Result<()> {
        let claim_id =
            ClaimId { client: self.client, number: self.counter.fetch_add(1, Ordering::SeqCst) };
        *self.claim_id.lock() = None;
        self.send::<()>((Some(claim_id), call), Vec::new(), 0, self.timeout)?;
        *self.granted.lock() = Some(claim_id);
        *self.claim_id.lock() = Some(claim_id);
        Ok(())
    }

    fn write(&self, change: WriteOp, payload: Vec<Bytes>) -> Result<()> {
        let claim_id = self.claim_id.lock().ok_or(DiskError::Gone)?;
        let operation = match change {
            WriteOp::Put { .. } | WriteOp::Install { .. } | WriteOp::Copy { .. } => {
                Operation::Write
            }
            WriteOp::Append { .. } => Operation::Sync,
            _ => Operation::Other,
        };
        let len = payload.iter().map(Bytes::len).sum();
        let call = Call::Write { number: self.counter.fetch_add(1, Ordering::SeqCst), change };
        let send =
            || self.send::<Option<DiskSpace>>((Some(claim_id), call), payload, 0, self.timeout);
        let result = self.stats.measure(operation, |_| len, send);
        match &result {
            Ok((space, _)) => *self.space.lock() = space.map(|space| (Instant::now(), space)),
            // It may yet land, on top of a later write. A new claim rules that out.
            Err(DiskError::Timeout | DiskError::Unreachable(_)) => {
                self.claim_id.lock().take_if(|current| *current == claim_id);
            }
            Err(_) => {}
        }
        result.map(drop)
    }

    fn messages(&self, assignment: &Assignment, receipts: Vec<Receipt>) -> Vec<RepairMessage> {
        let (from, content) = (assignment.node, MessageBody::At(self.link.address.clone()));
        let message =
            |Receipt { to, len }| RepairMessage { from, to, len, content: content.clone() };
        receipts.into_iter().map(message).collect()
    }
}

impl Backend for RemoteDisk {
    fn io_stats(&self) -> Option<&IoStats> {
        Some(&self.stats)
    }

    fn was_claimed(&self) -> Option<bool> {
        *self.was_leased.lock()
    }

    fn has_locks(&self) -> bool {
        !self.serves_bucket.load(Ordering::SeqCst)
    }

    fn server(&self) -> Option<&Address> {
        Some(&self.link.address)
    }

    fn newest_format(&self) -> FormatVersion {
        *self.newest_format.lock()
    }
}

impl Claims for RemoteDisk {
    fn probe(&self) -> Result<ProbeResult> {
        let (mount_point, newest_format) = (self.mount_point.clone(), FormatVersion::NEWEST);
        let is_fresh = self.wants_fresh_probe.swap(false, Ordering::SeqCst);
        let ProbeAnswer { found, newest_format, is_bucket, is_leased } =
            match self.ask(Call::Probe { mount_point, newest_format, is_fresh }) {
                Err(error @ (DiskError::Unreachable(_) | DiskError::Refused(_))) => {
                    return Ok(ProbeResult::Unusable(error.to_string()));
                }
                answer => answer?,
            };
        *self.newest_format.lock() = newest_format;
        self.serves_bucket.store(is_bucket, Ordering::SeqCst);
        *self.was_leased.lock() = is_leased.filter(|&is_leased| is_leased || !is_bucket);
        Ok(match found {
            // Only the server is behind, so the pool can go on without this disk.
            ProbeResult::TooNew(_) if newest_format < FormatVersion::NEWEST => {
                ProbeResult::Unusable(DiskError::OldServer.to_string())
            }
            found => found,
        })
    }

    fn forget_probe(&self) {
        self.wants_fresh_probe.store(true, Ordering::SeqCst);
    }

    fn claim(&self, known_term: Option<KnownTerm>) -> Result<()> {
        self.acquire(Call::Claim(known_term))
    }

    fn release(&self) {
        self.claim_id.lock().take();
        let claim_id = self.granted.lock().take();
        if claim_id.is_some() {
            self.send_best_effort((claim_id, Call::Release));
        }
    }

    fn prepare(&self) -> Result<()> {
        self.acquire(Call::Prepare { mount_point: self.mount_point.clone() })
    }

    fn test_write(&self) -> Result<()> {
        self.write(WriteOp::Test, Vec::new())
    }
}

impl DiskCapacity for RemoteDisk {
    fn space(&self) -> Result<DiskSpace> {
        let known = self.space.lock().filter(|(at, _)| at.elapsed() < SPACE_FRESH_FOR);
        known.map_or_else(|| self.ask(Call::Space), |(_, space)| Ok(space))
    }

    fn filesystem(&self) -> Result<Option<BackingFs>> {
        match self.ask(Call::Filesystem) {
            Err(DiskError::Refused(_)) => Ok(None),
            found => found,
        }
    }

    fn capacity_when_blank(&self) -> Result<u64> {
        self.ask(Call::CapacityWhenBlank)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.write(WriteOp::Reserve(bytes), Vec::new())
    }
}

impl ObjectStore for RemoteDisk {
    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        self.write(WriteOp::Put { object, is_new: false }, vec![parts.concat().into()])
    }

    fn add_shard(&self, id: StripeId, parts: &[&[u8]]) -> Result<()> {
        self.write(
            WriteOp::Put { object: Object::Shard(id), is_new: true },
            vec![parts.concat().into()],
        )
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write(WriteOp::Append { segment, offset }, vec![Bytes::copy_from_slice(bytes)])
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let len = ranges.iter().map(Range::len).sum();
        self.fetch(Call::Read { object, ranges: ranges.to_vec() }, len)
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        self.fetch(Call::ReadUpTo { object, limit }, limit).map(Into::into)
    }

    fn read_appended(&self, segment: SegmentId, offset: u64) -> Result<Vec<u8>> {
        self.fetch(Call::ReadAppended { segment, offset }, MAX_SEGMENT).map(Into::into)
    }

    fn uncache(&self, object: Object) {
        self.send_best_effort(self.with_claim(Call::Uncache(object)));
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write(WriteOp::Delete(object), Vec::new())
    }

    fn list_segments(&self) -> Result<Vec<SegmentId>> {
        self.ask(Call::ListSegments)
    }

    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let shards: Vec<StripeId> = self.ask(Call::ListShards(start))?;
        let is_sound = shards.is_sorted() && shards.first().is_none_or(|&first| first >= start);
        is_sound.then_some(shards).ok_or(DiskError::Refused("its listing is out of order".into()))
    }
}

impl RepairRoles for RemoteDisk {
    fn help(&self, assignment: &Assignment, shard: Shard, max_gap: usize) -> Result<HelperOutput> {
        let (shard, checksum) = ShardRef::of(shard);
        let (receipts, bytes_read) =
            self.ask(Call::Help { assignment: assignment.clone(), shard, checksum, max_gap })?;
        Ok(HelperOutput { messages: self.messages(assignment, receipts), bytes_read })
    }

    fn receive(&self, assignment: &Assignment, downloads: Vec<RepairMessage>) -> Result<Exchange> {
        let (message_refs, payload) = MessageRef::of(downloads);
        let call = self.with_claim(Call::Receive { assignment: assignment.clone(), message_refs });
        let (receipts, _) = self.send(call, payload, 0, self.timeout)?;
        Ok((NewcomerState::default(), self.messages(assignment, receipts)))
    }

    fn install(&self, assignment: &Assignment, shard: Shard, exchange: Exchange) -> Result<()> {
        let (assignment, (message_refs, payload)) =
            (assignment.clone(), MessageRef::of(exchange.1));
        let (shard, checksum) = ShardRef::of(shard);
        self.write(WriteOp::Install { assignment, shard, message_refs, checksum }, payload)
    }

    fn collect(&self, repair_id: RepairId, message: &RepairMessage) -> Result<Bytes> {
        let &RepairMessage { from, to, len, .. } = message;
        self.fetch(Call::Collect { repair_id, from, to }, len as usize)
    }

    fn copy_from(&self, source: &Address, shard: Shard) -> Result<()> {
        let (shard, checksum) = ShardRef::of(shard);
        self.write(WriteOp::Copy { source: source.clone(), shard, checksum }, Vec::new())
    }

    fn forget(&self, repair_id: RepairId) {
        self.send_best_effort(self.with_claim(Call::Forget(repair_id)));
    }

    fn check_cold(&self, shard: Shard) -> Result<()> {
        let (shard, checksum) = ShardRef::of(shard);
        self.ask(Call::Check { shard, checksum })
    }
}
