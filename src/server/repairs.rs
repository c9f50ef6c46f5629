//! The repair roles at a server. What it has to send waits here, and each newcomer fetches its own.

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::budget::MemoryPermit;
use super::context::{CallContext, Result};
use crate::backend::*;
use crate::format::{Address, Object};
use crate::prelude::*;

/// Stripes that download at once. All at once would end together, and leave the link idle.
const DOWNLOADS: usize = 2;
const MAX_PEERS: usize = 256;
const MAX_REPAIRS: usize = 1024;
const PEER_PING_TIMEOUT: Duration = Duration::from_secs(5);
/// What is kept for a repair outlives this many of its calls' deadlines.
const PHASES: u32 = 3;

pub struct Repairs {
    key: Arc<ClusterKey>,
    peers: Mutex<HashMap<Address, Arc<Link>>>,
    kept: Mutex<HashMap<RepairId, RepairBuffers>>,
    downloads: Semaphore,
}

struct RepairBuffers {
    messages: Vec<RepairMessage>,
    partial: NewcomerState,
    until: Instant,
    _memory: MemoryPermit,
}

/// The messages that a newcomer is told of, with the payload that holds those which came along.
pub type IncomingMessages<'a> = (&'a [MessageRef], Bytes);

impl Repairs {
    pub fn new(key: Arc<ClusterKey>) -> Self {
        let (peers, kept) = Default::default();
        Self { key, peers, kept, downloads: Semaphore::new(DOWNLOADS) }
    }

    pub fn help(
        &self,
        disk: &dyn Backend,
        assignment: &Assignment,
        shard: Shard,
        max_gap: usize,
        context: &CallContext,
    ) -> Result<(Vec<Receipt>, u32)> {
        context.permit.charge(shard.len)?;
        let memory =
            context.permit.set_aside(assignment.plan()?.bytes_from_helper(assignment.node))?;
        let help = disk.help(assignment, shard, max_gap)?;
        let output = (NewcomerState::default(), help.messages);
        Ok((self.keep(assignment.repair_id, output, memory, context)?, help.bytes_read))
    }

    pub fn receive(
        &self,
        disk: &dyn Backend,
        assignment: &Assignment,
        incoming: IncomingMessages,
        context: &CallContext,
    ) -> Result<Vec<Receipt>> {
        // Its own shard, and at most as much for each other newcomer.
        let plan = assignment.plan()?;
        let memory =
            context.permit.set_aside(assignment.code()?.shard_len() * plan.newcomers().len())?;
        let permit =
            Handle::current().block_on(timeout_at(context.deadline, self.downloads.acquire()));
        let permit = permit.map_err(|_| WireError::Timeout)?;
        let downloads = self.gather(assignment, incoming, context)?;
        drop(permit);
        self.keep(assignment.repair_id, disk.receive(assignment, downloads)?, memory, context)
    }

    /// Fetches all at once. It names the senders that it cannot hear from, and does so in time for
    /// the mount to carry their messages instead.
    pub fn gather(
        &self,
        assignment: &Assignment,
        (message_refs, mut payload): IncomingMessages,
        context: &CallContext,
    ) -> Result<Vec<RepairMessage>> {
        context
            .permit
            .charge(message_refs.iter().map(|message_ref| message_ref.len as usize).sum())?;
        let (pool, repair_id, to) = (context.pool, assignment.repair_id, assignment.node);
        let timeout = peer_timeout(context);
        let start = |MessageRef { from, len, at }| {
            let inline = payload.split_to(if at.is_none() { len as usize } else { 0 });
            let link = at.filter(|_| len > 0).map(|address| self.peer(address));
            let fetch = async move {
                let Some(link) = link else { return Ok(inline) };
                let call = Call::Collect { repair_id, from, to };
                let request = Request { pool, claim_id: None, call };
                let answer = link.call::<()>(&request, Vec::new(), len as usize, timeout).await;
                answer.map(|((), bytes)| bytes).inspect_err(|error: &DiskError| {
                    log::warn!("cannot fetch from {}: {error}", link.address);
                })
            };
            (from, tokio::spawn(fetch))
        };
        let (mut messages, mut silent) = (Vec::new(), Vec::new());
        for (from, fetch) in message_refs.iter().cloned().map(start).collect_vec() {
            match Handle::current().block_on(fetch) {
                Ok(Ok(bytes)) => messages.push(RepairMessage::here(from, to, bytes)),
                _ => silent.push(from),
            }
        }
        if silent.is_empty() { Ok(messages) } else { Err(WireError::Undelivered(silent)) }
    }

    /// The payload of a shard that another server holds. If that cannot be had, or is wrong, the mount
    /// carries it instead, and so finds out whose fault it is.
    pub fn fetch_shard(
        &self,
        source: &Address,
        shard: Shard,
        context: &CallContext,
    ) -> Result<Bytes> {
        context.permit.charge(shard.len)?;
        let (link, whole) = (self.peer(source.clone()), 0..shard.len);
        let call = Call::Read { object: Object::Shard(shard.stripe), ranges: vec![whole] };
        let request = Request { pool: context.pool, claim_id: None, call };
        let answer = link.call::<()>(&request, Vec::new(), shard.len, peer_timeout(context));
        let payload = Handle::current().block_on(answer).map(|((), bytes)| bytes);
        payload.and_then(|bytes| shard.table_for(&bytes).map(|_| bytes)).map_err(|error| {
            log::warn!("cannot fetch from {source}: {error}");
            WireError::Undelivered(Vec::new())
        })
    }

    fn peer(&self, address: Address) -> Arc<Link> {
        let mut peers = self.peers.lock();
        if peers.len() >= MAX_PEERS && !peers.contains_key(&address) {
            peers.clear();
        }
        let link = || Link::new(address.clone(), self.key.clone(), PEER_PING_TIMEOUT).into();
        peers.entry(address.clone()).or_insert_with(link).clone()
    }

    fn keep(
        &self,
        repair_id: RepairId,
        (partial, messages): Exchange,
        memory: MemoryPermit,
        context: &CallContext,
    ) -> Result<Vec<Receipt>> {
        let receipts =
            messages.iter().map(|&RepairMessage { to, len, .. }| Receipt { to, len }).collect();
        let until = Instant::now() + context.deadline.duration_since(Instant::now()) * PHASES;
        let mut kept = self.kept.lock();
        if kept.len() >= MAX_REPAIRS {
            return Err(WireError::Busy);
        }
        kept.insert(repair_id, RepairBuffers { messages, partial, until, _memory: memory });
        Ok(receipts)
    }

    /// The message stays, since its fetch may have to be made again. `from` exposes a name that
    /// means another server to the caller than to its mount.
    pub fn collect(&self, repair_id: RepairId, from: usize, to: usize) -> Result<Bytes> {
        let kept = self.kept.lock();
        let mut messages = kept.get(&repair_id).into_iter().flat_map(|kept| &kept.messages);
        match messages.find(|message| (message.from, message.to) == (from, to)) {
            Some(RepairMessage { content: MessageBody::Here(bytes), .. }) => Ok(bytes.clone()),
            _ => Err(WireError::Refused("it no longer has that message".into())),
        }
    }

    pub fn take_partial(&self, repair_id: RepairId) -> NewcomerState {
        let mut kept = self.kept.lock();
        kept.get_mut(&repair_id).map(|it| mem::take(&mut it.partial)).unwrap_or_default()
    }

    pub fn forget(&self, repair_id: RepairId) {
        self.kept.lock().remove(&repair_id);
    }

    /// For repairs whose mount has gone.
    pub fn drop_expired(&self) {
        self.kept.lock().retain(|_, kept| Instant::now() < kept.until);
    }
}

/// It leaves time to tell the mount that a peer is silent.
fn peer_timeout(context: &CallContext) -> Duration {
    context.deadline.duration_since(Instant::now()) * 3 / 4
}
