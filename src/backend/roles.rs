//! The repair roles, run where the disk is. They meet only through messages.
//!
//! A disk that is remote keeps what it has to send, and hands over only a reference to it.

use super::ObjectStore;
use super::error::{DiskError, Result};
use super::shard::{Shard, join_ranges};
use crate::code::{Code, Geometry, Message, PartialShard, RepairPlan};
use crate::format::{Address, stored_geometry};
use crate::prelude::*;

/// Names one attempt at one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RepairId(pub u64);

/// All that one node needs to work out the plan, and its own part in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    pub repair_id: RepairId,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub symbol_size: usize,
    /// Whether to decode even where another method would move less.
    pub decode: bool,
    pub lost: Vec<usize>,
    pub available: Vec<usize>,
    pub node: usize,
}

/// A message, or a reference to the server where it waits.
#[derive(Clone, Debug)]
pub struct RepairMessage {
    pub from: usize,
    pub to: usize,
    pub len: u32,
    pub content: MessageBody,
}

#[derive(Clone, Debug)]
pub enum MessageBody {
    Here(Bytes),
    At(Address),
}

/// A helper's messages, and the payload bytes that it read to make them.
pub struct HelperOutput {
    pub messages: Vec<RepairMessage>,
    pub bytes_read: u32,
}

/// What a newcomer has after its downloads. It is empty if the disk keeps that.
#[derive(Default)]
pub struct NewcomerState(Option<PartialShard>);

/// A newcomer between its two phases, with the messages that it sends or that it has been sent.
pub type Exchange = (NewcomerState, Vec<RepairMessage>);

impl RepairMessage {
    pub fn here(from: usize, to: usize, bytes: Bytes) -> Self {
        Self { from, to, len: bytes.len() as u32, content: MessageBody::Here(bytes) }
    }
}

impl Assignment {
    pub fn code(&self) -> Result<Code> {
        Ok(Code::new(self.geometry, self.symbol_size)?)
    }

    pub fn plan(&self) -> Result<RepairPlan> {
        let plan = if self.decode { Code::plan_decode } else { Code::plan_repair };
        Ok(plan(&self.code()?, &self.lost, &self.available)?)
    }
}

fn pack(messages: Vec<Message>) -> Vec<RepairMessage> {
    messages.into_iter().map(|it| RepairMessage::here(it.from, it.to, it.payload.into())).collect()
}

fn unpack(messages: Vec<RepairMessage>) -> Result<Vec<Message>> {
    let message = |RepairMessage { from, to, content, .. }| match content {
        MessageBody::Here(bytes) => Ok(Message { from, to, payload: bytes.into() }),
        MessageBody::At(_) => Err(DiskError::Undelivered(vec![from])),
    };
    messages.into_iter().map(message).collect()
}

pub fn help(
    disk: &(impl ObjectStore + ?Sized),
    assignment: &Assignment,
    shard: Shard,
    max_gap: usize,
) -> Result<HelperOutput> {
    let helper = assignment.plan()?.helper(assignment.node)?;
    let reads = helper.reads();
    let joined = join_ranges(reads.iter().cloned(), max_gap);
    let blocks = shard.read(disk, &shard.read_table(disk)?, &joined)?;
    let bytes_read = blocks.all().len();
    let needed: usize = reads.iter().map(|range| range.len()).sum();
    let messages = if needed == bytes_read && reads.is_sorted_by(|a, b| a.end <= b.start) {
        helper.send(blocks.all())?
    } else {
        let pieces: Vec<_> = reads.into_iter().map(|range| blocks.get(range)).collect();
        helper.send(&pieces.concat())?
    };
    Ok(HelperOutput { messages: pack(messages), bytes_read: bytes_read as u32 })
}

pub fn receive(assignment: &Assignment, downloads: Vec<RepairMessage>) -> Result<Exchange> {
    let newcomer = assignment.plan()?.newcomer(assignment.node)?;
    let (partial, exchanges) = newcomer.download(&unpack(downloads)?)?;
    Ok((NewcomerState(Some(partial)), pack(exchanges)))
}

pub fn install(disk: &(impl ObjectStore + ?Sized), shard: Shard, exchange: Exchange) -> Result<()> {
    let (NewcomerState(partial), exchanges) = exchange;
    let partial = partial.ok_or(DiskError::Refused("it no longer has its downloads".into()))?;
    shard.install(disk, &partial.exchange(&unpack(exchanges)?)?)
}
