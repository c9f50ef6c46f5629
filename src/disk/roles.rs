//! The repair roles, run where the disk is. They meet only through messages.
//!
//! A disk that is remote keeps what it has to send, and hands over only a note of where that is.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Address, Disk, DiskError, Result, Shard, stored_geometry};
use crate::code::{Code, Geometry, Message, PartialShard, RepairPlan};

/// Names one attempt at one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

/// All that one node needs to work out the plan, and its own part in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    pub ticket: Ticket,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub symbol_size: usize,
    /// Whether to decode even where another method would move less.
    pub decode: bool,
    pub lost: Vec<usize>,
    pub available: Vec<usize>,
    pub node: usize,
}

/// A message, or a note of where it waits.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub from: usize,
    pub to: usize,
    pub len: u32,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Here(Bytes),
    At(Address),
}

/// A helper's messages, and the payload bytes that it read to make them.
pub struct Help {
    pub parcels: Vec<Parcel>,
    pub bytes_read: u32,
}

/// What a newcomer has after its downloads. It is empty if the disk keeps that.
#[derive(Default)]
pub struct Partial(Option<PartialShard>);

impl Assignment {
    pub fn code(&self) -> Result<Code> {
        Ok(Code::new(self.geometry, self.symbol_size)?)
    }

    pub fn plan(&self) -> Result<RepairPlan> {
        let plan = if self.decode { Code::plan_decode } else { Code::plan_repair };
        Ok(plan(&self.code()?, &self.lost, &self.available)?)
    }
}

fn pack(messages: Vec<Message>) -> Vec<Parcel> {
    let parcel = |Message { from, to, payload }| Parcel {
        from,
        to,
        len: payload.len() as u32,
        content: Content::Here(payload.into()),
    };
    messages.into_iter().map(parcel).collect()
}

fn unpack(parcels: Vec<Parcel>) -> Result<Vec<Message>> {
    let message = |Parcel { from, to, content, .. }| match content {
        Content::Here(bytes) => Ok(Message { from, to, payload: bytes.into() }),
        Content::At(_) => Err(DiskError::Undelivered(vec![from])),
    };
    parcels.into_iter().map(message).collect()
}

pub fn help(disk: &(impl Disk + ?Sized), assignment: &Assignment, shard: Shard) -> Result<Help> {
    let helper = assignment.plan()?.helper(assignment.node)?;
    let reads = helper.reads();
    let blocks = shard.read(disk, &shard.read_table(disk)?, &reads)?;
    let bytes_read = blocks.all().len();
    let needed: usize = reads.iter().map(|range| range.len()).sum();
    let messages = if needed == bytes_read && reads.is_sorted_by(|a, b| a.end <= b.start) {
        helper.send(blocks.all())?
    } else {
        let pieces: Vec<_> = reads.into_iter().map(|range| blocks.get(range)).collect();
        helper.send(&pieces.concat())?
    };
    Ok(Help { parcels: pack(messages), bytes_read: bytes_read as u32 })
}

pub fn receive(assignment: &Assignment, downloads: Vec<Parcel>) -> Result<(Partial, Vec<Parcel>)> {
    let newcomer = assignment.plan()?.newcomer(assignment.node)?;
    let (partial, exchanges) = newcomer.download(&unpack(downloads)?)?;
    Ok((Partial(Some(partial)), pack(exchanges)))
}

pub fn install(
    disk: &(impl Disk + ?Sized),
    shard: Shard,
    partial: Partial,
    exchanges: Vec<Parcel>,
) -> Result<()> {
    let partial = partial.0.ok_or(DiskError::Refused("it no longer has its downloads".into()))?;
    shard.install(disk, &partial.exchange(&unpack(exchanges)?)?)
}
