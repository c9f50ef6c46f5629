//! The repair roles, run where the disk is. They meet only through messages.
//!
//! A disk that is remote keeps what it has to send, and hands over only a reference to it.

use super::ObjectStore;
use super::error::{DiskError, Result};
use super::shard::{Shard, join_ranges};
use crate::code::{Code, CodeError, Geometry, Newcomer, RepairPlan};
use crate::format::{Address, stored_geometry};
use crate::prelude::*;
use crate::sys::Buffer;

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

/// What a newcomer has after its downloads: its node, its role and part of its shard. It is empty if the disk keeps that.
#[derive(Default)]
pub struct NewcomerState(Option<(usize, Newcomer, Buffer)>);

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

fn pack(from: usize, outbox: Vec<(usize, Buffer)>) -> Vec<RepairMessage> {
    outbox.into_iter().map(|(to, payload)| RepairMessage::here(from, to, payload.into())).collect()
}

/// The payloads for node `to`, by sender.
fn unpack(to: usize, messages: &[RepairMessage]) -> Result<Vec<(usize, &[u8])>> {
    let payloads = messages.iter().map(|message| match &message.content {
        _ if message.to != to => Err(CodeError::Messages(to).into()),
        MessageBody::Here(bytes) => Ok((message.from, &bytes[..])),
        MessageBody::At(_) => Err(DiskError::Undelivered(vec![message.from])),
    });
    payloads.collect()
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
    let read = if needed == bytes_read && reads.is_sorted_by(|a, b| a.end <= b.start) {
        blocks.into_all()
    } else {
        let mut read = Buffer::with_capacity(needed);
        reads.into_iter().for_each(|range| read.extend_from_slice(&blocks.get(range)));
        read.into()
    };
    let messages = match helper.forwards_to() {
        Some(to) => vec![RepairMessage::here(assignment.node, to, read)],
        None => pack(assignment.node, helper.send_in(&read, Buffer::to_overwrite)?),
    };
    Ok(HelperOutput { messages, bytes_read: bytes_read as u32 })
}

pub fn receive(assignment: &Assignment, downloads: Vec<RepairMessage>) -> Result<Exchange> {
    let node = assignment.node;
    let newcomer = assignment.plan()?.newcomer(node)?;
    let (shard, exchanges) =
        newcomer.download_in(&unpack(node, &downloads)?, Buffer::to_overwrite)?;
    Ok((NewcomerState(Some((node, newcomer, shard))), pack(node, exchanges)))
}

pub fn install(disk: &(impl ObjectStore + ?Sized), shard: Shard, exchange: Exchange) -> Result<()> {
    let (NewcomerState(partial), exchanges) = exchange;
    let (node, newcomer, mut payload) =
        partial.ok_or(DiskError::Refused("it no longer has its downloads".into()))?;
    newcomer.exchange_in(&unpack(node, &exchanges)?, &mut payload)?;
    shard.install(disk, &payload)
}
