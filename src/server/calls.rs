//! Checks each call, and makes it on the disk.

use super::budget::Budget;
use super::context::{CallContext, Result};
use super::leases::{ClaimKind, Leases};
use super::place::ServedPlace;
use super::repairs::Repairs;
use crate::backend::*;
use crate::format::{FormatVersion, Object};
use crate::prelude::*;
use crate::sys::Buffer;

pub struct CallHandler {
    pub budget: Budget,
    leases: Leases,
    repairs: Repairs,
}

fn reply(value: impl Serialize) -> Outgoing {
    Outgoing::new(&Ok::<_, WireError>(value), Vec::new())
}

fn reply_with(payload: Bytes) -> Outgoing {
    Outgoing::new(&Ok::<_, WireError>(()), vec![payload])
}

/// A client leaves it to the server to refuse a disk that is too new for the client.
fn probe_answer(
    found: ProbeResult,
    clients: FormatVersion,
    is_bucket: bool,
    is_leased: bool,
) -> ProbeAnswer {
    let found = match found {
        ProbeResult::Labelled { label, .. } if label.version() > clients => {
            ProbeResult::TooNew(format!(
                "it has format version {}; update coopfs on the machine that mounts the pool",
                label.version()
            ))
        }
        found => found,
    };
    ProbeAnswer {
        found,
        newest_format: FormatVersion::NEWEST,
        is_bucket,
        is_leased: Some(is_leased),
    }
}

/// A request with its payload, if all its sizes are sound.
pub fn parse_request(message: Bytes) -> Option<(Request, Bytes)> {
    let (request, payload) = parse_message::<Request>(message)?;
    let fits = |assignment: &Assignment, shard: Option<&ShardRef>, message_refs: &[MessageRef]| {
        let len = assignment.code().ok()?.shard_len();
        let total = |inline: bool| {
            let chosen =
                message_refs.iter().filter(|message_ref| !inline || message_ref.at.is_none());
            chosen.map(|message_ref| message_ref.len as usize).sum::<usize>()
        };
        let is_small = len <= MAX_PAYLOAD / assignment.geometry.k() && total(false) <= MAX_PAYLOAD;
        let is_whole = total(true) == payload.len() && message_refs.len() < assignment.geometry.n();
        (is_small && is_whole && shard.is_none_or(|shard| shard.len == len)).then_some(())
    };
    match &request.call {
        Call::Read { ranges, .. } => {
            let lengths = ranges.iter().map(|range| range.end.checked_sub(range.start));
            let total = lengths.into_iter().try_fold(0_usize, |sum, len| sum.checked_add(len?))?;
            let is_near = ranges.iter().all(|range| range.end <= u32::MAX as usize);
            (total <= MAX_PAYLOAD && is_near).then_some(())
        }
        Call::Check { shard, .. } | Call::Write { change: WriteOp::Copy { shard, .. }, .. } => {
            (shard.len <= MAX_PAYLOAD).then_some(())
        }
        Call::Write { change: WriteOp::Append { offset, .. }, .. }
        | Call::ReadAppended { offset, .. } => u32::try_from(*offset).ok().map(drop),
        Call::Help { assignment, shard, .. } => fits(assignment, Some(shard), &[]),
        Call::Receive { assignment, message_refs } => fits(assignment, None, message_refs),
        Call::Write {
            change: WriteOp::Install { assignment, shard, message_refs, .. }, ..
        } => fits(assignment, Some(shard), message_refs),
        _ => Some(()),
    }?;
    Some((request, payload))
}

impl CallHandler {
    pub fn new(place: ServedPlace, key: Arc<ClusterKey>) -> Self {
        Self { budget: Budget::default(), leases: Leases::new(place), repairs: Repairs::new(key) }
    }

    pub fn sweep(&self) {
        self.repairs.drop_expired();
        Buffer::release_spares();
        self.leases.drop_vanished();
    }

    pub fn answer(&self, call: Call, payload: Bytes, context: &CallContext) -> Result<Outgoing> {
        let (leases, repairs, disk) = (&self.leases, &self.repairs, &*self.leases.disk(context));
        Ok(match call {
            Call::Survey => reply(leases.place.survey()?),
            Call::Probe { mount_point, newest_format, is_fresh } => {
                is_fresh.then(|| disk.forget_probe());
                reply(probe_answer(
                    leases.probe(disk, &mount_point)?,
                    newest_format,
                    !disk.has_locks(),
                    leases.is_held(),
                ))
            }
            Call::Claim(known_term) => reply(leases.claim(context, ClaimKind::Member(known_term))?),
            Call::Prepare { mount_point } => {
                reply(leases.claim(context, ClaimKind::Blank(&mount_point))?)
            }
            Call::Release => leases.release(context).map(reply)?,
            Call::Space => reply(disk.space()?),
            Call::Filesystem => reply(disk.filesystem()?),
            Call::CapacityWhenBlank => reply(disk.capacity_when_blank()?),
            Call::Read { object, ranges } => {
                context.permit.charge(ranges.iter().map(|range| range.len()).sum())?;
                reply_with(disk.read(object, &ranges)?)
            }
            Call::ReadUpTo { object, limit } => {
                let limit = disk.most_bytes_from(object, 0)?.min(limit).min(MAX_PAYLOAD);
                context.permit.charge(limit)?;
                reply_with(disk.read_up_to(object, limit)?.into())
            }
            Call::ReadAppended { segment, offset } => {
                context.permit.charge(
                    disk.most_bytes_from(Object::Segment(segment), offset)?.min(MAX_SEGMENT),
                )?;
                reply_with(disk.read_appended(segment, offset)?.into())
            }
            Call::Uncache(object) => {
                disk.uncache(object);
                reply(())
            }
            Call::ListSegments => reply(disk.list_segments()?),
            Call::ListShards(start) => reply(disk.list_shards(start)?),
            Call::Check { shard, checksum } => {
                context.permit.charge(shard.len)?;
                disk.check_cold(shard.with(checksum)).map(reply)?
            }
            Call::Write { number, change } => {
                let made = leases.outcome(context.claim_id, number);
                made.unwrap_or_else(|| self.write(number, change, payload, context))?;
                reply(disk.space().ok())
            }
            Call::Help { assignment, shard, checksum, max_gap } => {
                reply(repairs.help(disk, &assignment, shard.with(checksum), max_gap, context)?)
            }
            Call::Receive { assignment, message_refs } => {
                reply(repairs.receive(disk, &assignment, (&message_refs, payload), context)?)
            }
            Call::Collect { repair_id, from, to } => {
                let message = repairs.collect(repair_id, from, to)?;
                context.permit.charge(message.len())?;
                reply_with(message)
            }
            Call::Forget(repair_id) => {
                repairs.forget(repair_id);
                reply(())
            }
        })
    }

    fn write(&self, number: u64, op: WriteOp, payload: Bytes, context: &CallContext) -> Result<()> {
        // A peer that is slow must not keep the next claim waiting.
        let (exchanges, payload) = match &op {
            WriteOp::Install { assignment, message_refs, .. } => {
                (self.repairs.gather(assignment, (message_refs, payload), context)?, Bytes::new())
            }
            WriteOp::Copy { source, shard, checksum } => {
                (Vec::new(), self.repairs.fetch_shard(source, shard.with(*checksum), context)?)
            }
            _ => (Vec::new(), payload),
        };
        self.leases.write(number, context, |disk| match op {
            WriteOp::Test => disk.test_write(),
            WriteOp::Reserve(bytes) => disk.reserve(bytes),
            WriteOp::Put { object: Object::Shard(id), is_new: true } => {
                disk.add_shard(id, &[&payload])
            }
            WriteOp::Put { object, .. } => disk.put(object, &[&payload]),
            WriteOp::Append { segment, offset } => disk.append(segment, offset, &payload),
            WriteOp::Delete(object) => disk.delete(object),
            WriteOp::Install { assignment, shard, checksum, .. } => {
                let partial = self.repairs.take_partial(assignment.repair_id);
                disk.install(&assignment, shard.with(checksum), (partial, exchanges))
            }
            WriteOp::Copy { shard, checksum, .. } => shard.with(checksum).install(disk, &payload),
            WriteOp::Erase => self.leases.place.erase(context.pool),
        })
    }
}
