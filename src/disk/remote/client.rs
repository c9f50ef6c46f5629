//! The [`Disk`] that a mount has for a server.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use super::link::Link;
use super::protocol::{Call, Change, Pass, Receipt, Request, Slip};
use super::{Address, Key, new_runtime};
use crate::disk::roles::{Assignment, Content, Help, Parcel, Partial, Ticket};
use crate::disk::{
    Disk, DiskError, Filesystem, Found, Object, PoolId, Result, SegmentId, Shard, Site, Standing,
};
use crate::disk::{Space, StripeId};

/// For calls whose failure does no harm.
const COURTESY_PATIENCE: Duration = Duration::from_secs(1);
const SPACE_FRESH_FOR: Duration = Duration::from_millis(20);

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(new_runtime);

pub struct RemoteDisk {
    link: Link,
    pool: PoolId,
    mount_point: String,
    patience: Duration,
    client: u64,
    /// Numbers the claims and the writes.
    counter: AtomicU64,
    pass: Mutex<Option<Pass>>,
    /// The last that was granted, which wants releasing even if it has been given up.
    granted: Mutex<Option<Pass>>,
    /// Came with the last write, whose caller is about to ask for it.
    space: Mutex<Option<(Instant, Space)>>,
}

impl RemoteDisk {
    /// `mount_point` is the one that the server's directory was on when it became a disk. A server
    /// that falls silent is given up well before the `deadline`, and so is offline, not faulted.
    pub fn new(
        address: Address,
        key: Arc<Key>,
        pool: PoolId,
        mount_point: String,
        deadline: Duration,
    ) -> Self {
        let (link, patience) = (Link::new(address, key, deadline / 3), deadline * 9 / 10);
        let (counter, pass, granted, space) = Default::default();
        Self {
            link,
            pool,
            mount_point,
            patience,
            client: rand::random(),
            counter,
            pass,
            granted,
            space,
        }
    }

    pub fn survey(&self) -> Result<Site> {
        self.ask(Call::Survey)
    }

    /// Removes what a format that failed has left.
    pub fn erase(&self) -> Result<()> {
        self.claim(None)?;
        let erased = self.write(Change::Erase, Vec::new());
        self.release();
        erased
    }

    fn send<T: DeserializeOwned>(
        &self,
        (pass, call): (Option<Pass>, Call),
        payload: Vec<Bytes>,
        expected: usize,
        patience: Duration,
    ) -> Result<(T, Bytes)> {
        let runtime =
            RUNTIME.as_ref().map_err(|error| DiskError::Unreachable(error.to_string()))?;
        let request = Request { pool: self.pool, pass, call };
        runtime.block_on(self.link.call(&request, payload, expected, patience))
    }

    fn with_pass(&self, call: Call) -> (Option<Pass>, Call) {
        (*self.pass.lock(), call)
    }

    fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        Ok(self.send(self.with_pass(call), Vec::new(), 0, self.patience)?.0)
    }

    fn fetch(&self, call: Call, expected: usize) -> Result<Bytes> {
        Ok(self.send::<()>(self.with_pass(call), Vec::new(), expected, self.patience)?.1)
    }

    fn mention(&self, call: (Option<Pass>, Call)) {
        let _ = self.send::<()>(call, Vec::new(), 0, COURTESY_PATIENCE);
    }

    fn take_hold(&self, call: Call) -> Result<()> {
        let pass =
            Pass { client: self.client, number: self.counter.fetch_add(1, Ordering::SeqCst) };
        *self.pass.lock() = None;
        self.send::<()>((Some(pass), call), Vec::new(), 0, self.patience)?;
        *self.granted.lock() = Some(pass);
        *self.pass.lock() = Some(pass);
        Ok(())
    }

    fn write(&self, change: Change, payload: Vec<Bytes>) -> Result<()> {
        let pass = self.pass.lock().ok_or(DiskError::Gone)?;
        let call = Call::Write { number: self.counter.fetch_add(1, Ordering::SeqCst), change };
        let result = self.send::<Option<Space>>((Some(pass), call), payload, 0, self.patience);
        match &result {
            Ok((space, _)) => *self.space.lock() = space.map(|space| (Instant::now(), space)),
            // It may yet land, on top of a later write. A new claim rules that out.
            Err(DiskError::Timeout | DiskError::Unreachable(_)) => {
                self.pass.lock().take_if(|current| *current == pass);
            }
            Err(_) => {}
        }
        result.map(drop)
    }

    fn parcels(&self, assignment: &Assignment, receipts: Vec<Receipt>) -> Vec<Parcel> {
        let (from, content) = (assignment.node, Content::At(self.link.address.clone()));
        let parcel = |Receipt { to, len }| Parcel { from, to, len, content: content.clone() };
        receipts.into_iter().map(parcel).collect()
    }
}

impl Disk for RemoteDisk {
    fn is_remote(&self) -> bool {
        true
    }

    fn probe(&self) -> Result<Found> {
        match self.ask(Call::Probe { mount_point: self.mount_point.clone() }) {
            Err(error @ (DiskError::Unreachable(_) | DiskError::Refused(_))) => {
                Ok(Found::Unusable(error.to_string()))
            }
            found => found,
        }
    }

    fn claim(&self, standing: Option<Standing>) -> Result<()> {
        self.take_hold(Call::Claim(standing))
    }

    fn release(&self) {
        self.pass.lock().take();
        let pass = self.granted.lock().take();
        if pass.is_some() {
            self.mention((pass, Call::Release));
        }
    }

    fn prepare(&self) -> Result<()> {
        self.take_hold(Call::Prepare { mount_point: self.mount_point.clone() })
    }

    fn test_write(&self) -> Result<()> {
        self.write(Change::Test, Vec::new())
    }

    fn space(&self) -> Result<Space> {
        let known = self.space.lock().filter(|(at, _)| at.elapsed() < SPACE_FRESH_FOR);
        known.map_or_else(|| self.ask(Call::Space), |(_, space)| Ok(space))
    }

    fn filesystem(&self) -> Result<Option<Filesystem>> {
        match self.ask(Call::Filesystem) {
            Err(DiskError::Refused(_)) => Ok(None),
            found => found,
        }
    }

    fn room_when_blank(&self) -> Result<u64> {
        self.ask(Call::RoomWhenBlank)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.write(Change::Reserve(bytes), Vec::new())
    }

    fn put(&self, object: Object, parts: &[&[u8]]) -> Result<()> {
        self.write(Change::Put(object), vec![parts.concat().into()])
    }

    fn append(&self, segment: SegmentId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write(Change::Append { segment, offset }, vec![Bytes::copy_from_slice(bytes)])
    }

    fn read(&self, object: Object, ranges: &[Range<usize>]) -> Result<Bytes> {
        let len = ranges.iter().map(Range::len).sum();
        self.fetch(Call::Read { object, ranges: ranges.to_vec() }, len)
    }

    fn read_up_to(&self, object: Object, limit: usize) -> Result<Vec<u8>> {
        self.fetch(Call::ReadUpTo { object, limit }, limit).map(Into::into)
    }

    fn uncache(&self, object: Object) {
        self.mention(self.with_pass(Call::Uncache(object)));
    }

    fn delete(&self, object: Object) -> Result<()> {
        self.write(Change::Delete(object), Vec::new())
    }

    fn list_segments(&self) -> Result<Vec<SegmentId>> {
        self.ask(Call::ListSegments)
    }

    fn list_shards(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let shards: Vec<StripeId> = self.ask(Call::ListShards(start))?;
        let is_sound = shards.is_sorted() && shards.first().is_none_or(|&first| first >= start);
        if is_sound {
            Ok(shards)
        } else {
            Err(DiskError::Refused("its listing is out of order".into()))
        }
    }

    fn check_cold(&self, shard: Shard) -> Result<()> {
        self.ask(Call::Check(shard))
    }

    fn help(&self, assignment: &Assignment, shard: Shard) -> Result<Help> {
        let (receipts, bytes_read) =
            self.ask(Call::Help { assignment: assignment.clone(), shard })?;
        Ok(Help { parcels: self.parcels(assignment, receipts), bytes_read })
    }

    fn receive(
        &self,
        assignment: &Assignment,
        downloads: Vec<Parcel>,
    ) -> Result<(Partial, Vec<Parcel>)> {
        let (slips, payload) = Slip::of(downloads);
        let call = self.with_pass(Call::Receive { assignment: assignment.clone(), slips });
        let (receipts, _) = self.send(call, payload, 0, self.patience)?;
        Ok((Partial::default(), self.parcels(assignment, receipts)))
    }

    fn install(
        &self,
        assignment: &Assignment,
        shard: Shard,
        _: Partial,
        exchanges: Vec<Parcel>,
    ) -> Result<()> {
        let (slips, payload) = Slip::of(exchanges);
        self.write(Change::Install { assignment: assignment.clone(), shard, slips }, payload)
    }

    fn collect(&self, ticket: Ticket, parcel: &Parcel) -> Result<Bytes> {
        self.fetch(Call::Collect { ticket, from: parcel.from, to: parcel.to }, parcel.len as usize)
    }

    fn forget(&self, ticket: Ticket) {
        self.mention(self.with_pass(Call::Forget(ticket)));
    }
}
