//! The repair roles at a server. What it has to send waits here, and each newcomer fetches its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::budget::Share;
use super::calls::Caller;
use crate::disk::remote::link::Link;
use crate::disk::remote::protocol::{Call, Fault, Receipt, Request, Slip};
use crate::disk::remote::{Address, Key};
use crate::disk::roles::{Assignment, Content, Parcel, Partial, Ticket};
use crate::disk::{Disk, DiskError, LocalDisk, PoolId, Shard};

/// Stripes that download at once. All at once would end together, and leave the link idle.
const DOWNLOADS: usize = 2;
const MAX_PEERS: usize = 256;
const MAX_TICKETS: usize = 1024;
const PEER_SILENCE: Duration = Duration::from_secs(5);
/// What is kept for a repair outlives this many of its calls' deadlines.
const PHASES: u32 = 3;

pub struct Repairs {
    key: Arc<Key>,
    peers: Mutex<HashMap<Address, Arc<Link>>>,
    kept: Mutex<HashMap<Ticket, Kept>>,
    downloads: Semaphore,
}

struct Kept {
    parcels: Vec<Parcel>,
    partial: Partial,
    until: Instant,
    _memory: Share,
}

/// The messages that a newcomer is told of, with the payload that holds those which came along.
pub type Mail = (PoolId, Vec<Slip>, Bytes);

impl Repairs {
    pub fn new(key: Arc<Key>) -> Self {
        let (peers, kept) = Default::default();
        Self { key, peers, kept, downloads: Semaphore::new(DOWNLOADS) }
    }

    pub fn help(
        &self,
        disk: &LocalDisk,
        assignment: &Assignment,
        shard: Shard,
        caller: &Caller,
    ) -> Result<(Vec<Receipt>, u32), Fault> {
        caller.tab.charge(shard.len)?;
        let memory = caller.tab.set_aside(assignment.plan()?.bytes_from_helper(assignment.node))?;
        let help = disk.help(assignment, shard)?;
        let receipts =
            self.keep(assignment.ticket, help.parcels, Partial::default(), memory, caller)?;
        Ok((receipts, help.bytes_read))
    }

    pub fn receive(
        &self,
        disk: &LocalDisk,
        assignment: &Assignment,
        mail: Mail,
        caller: &Caller,
    ) -> Result<Vec<Receipt>, Fault> {
        // Its own shard, and at most as much for each other newcomer.
        let plan = assignment.plan()?;
        let memory =
            caller.tab.set_aside(assignment.code()?.shard_len() * plan.newcomers().len())?;
        let turn =
            Handle::current().block_on(timeout_at(caller.deadline, self.downloads.acquire()));
        let turn = turn.map_err(|_| Fault::Timeout)?;
        let downloads = self.gather(assignment, mail, caller)?;
        drop(turn);
        let (partial, parcels) = disk.receive(assignment, downloads)?;
        self.keep(assignment.ticket, parcels, partial, memory, caller)
    }

    /// Fetches all at once. It names the senders that it cannot hear from, and does so in time for
    /// the mount to carry their messages instead.
    pub fn gather(
        &self,
        assignment: &Assignment,
        (pool, slips, mut payload): Mail,
        caller: &Caller,
    ) -> Result<Vec<Parcel>, Fault> {
        caller.tab.charge(slips.iter().map(|slip| slip.len as usize).sum())?;
        let (ticket, to) = (assignment.ticket, assignment.node);
        let patience = caller.deadline.duration_since(Instant::now()) * 3 / 4;
        let start = |Slip { from, len, at }| {
            let inline = payload.split_to(if at.is_none() { len as usize } else { 0 });
            let link = at.filter(|_| len > 0).map(|address| self.peer(address));
            let fetch = async move {
                let Some(link) = link else { return Ok(inline) };
                let call = Call::Collect { ticket, from, to };
                let request = Request { pool, pass: None, call };
                let answer = link.call::<()>(&request, Vec::new(), len as usize, patience).await;
                answer.map(|((), bytes)| bytes).inspect_err(|error: &DiskError| {
                    log::warn!("cannot fetch from {}: {error}", link.address);
                })
            };
            (from, len, tokio::spawn(fetch))
        };
        let (mut parcels, mut silent) = (Vec::new(), Vec::new());
        for (from, len, fetch) in slips.into_iter().map(start).collect::<Vec<_>>() {
            match Handle::current().block_on(fetch) {
                Ok(Ok(bytes)) => {
                    parcels.push(Parcel { from, to, len, content: Content::Here(bytes) })
                }
                _ => silent.push(from),
            }
        }
        if silent.is_empty() { Ok(parcels) } else { Err(Fault::Undelivered(silent)) }
    }

    fn peer(&self, address: Address) -> Arc<Link> {
        let mut peers = self.peers.lock();
        if peers.len() >= MAX_PEERS && !peers.contains_key(&address) {
            peers.clear();
        }
        let link = || Link::new(address.clone(), self.key.clone(), PEER_SILENCE).into();
        peers.entry(address.clone()).or_insert_with(link).clone()
    }

    fn keep(
        &self,
        ticket: Ticket,
        parcels: Vec<Parcel>,
        partial: Partial,
        memory: Share,
        caller: &Caller,
    ) -> Result<Vec<Receipt>, Fault> {
        let receipts = parcels.iter().map(|&Parcel { to, len, .. }| Receipt { to, len }).collect();
        let until = Instant::now() + caller.deadline.duration_since(Instant::now()) * PHASES;
        let mut kept = self.kept.lock();
        if kept.len() >= MAX_TICKETS {
            return Err(Fault::Busy);
        }
        kept.insert(ticket, Kept { parcels, partial, until, _memory: memory });
        Ok(receipts)
    }

    /// The message stays, since its fetch may have to be made again. `from` exposes a name that
    /// means another server to the caller than to its mount.
    pub fn collect(&self, ticket: Ticket, from: usize, to: usize) -> Result<Bytes, Fault> {
        let kept = self.kept.lock();
        let mut parcels = kept.get(&ticket).into_iter().flat_map(|kept| &kept.parcels);
        match parcels.find(|parcel| (parcel.from, parcel.to) == (from, to)) {
            Some(Parcel { content: Content::Here(bytes), .. }) => Ok(bytes.clone()),
            _ => Err(Fault::Refused("it no longer has that message".into())),
        }
    }

    pub fn take_partial(&self, ticket: Ticket) -> Partial {
        self.kept
            .lock()
            .get_mut(&ticket)
            .map(|kept| std::mem::take(&mut kept.partial))
            .unwrap_or_default()
    }

    pub fn forget(&self, ticket: Ticket) {
        self.kept.lock().remove(&ticket);
    }

    /// For repairs whose mount has gone.
    pub fn drop_expired(&self) {
        self.kept.lock().retain(|_, kept| Instant::now() < kept.until);
    }
}
