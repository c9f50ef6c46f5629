//! Checks each call, and makes it on the directory.

use std::path::Path;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use serde::Serialize;
use tokio::time::Instant;
use tonic::Status;

use super::Presence;
use super::budget::{Budget, Tab};
use super::repairs::Repairs;
use super::tenancy::Tenancy;
use crate::disk::remote::Key;
use crate::disk::remote::codec::{self, Outgoing};
use crate::disk::remote::protocol::{Call, Change, Fault, MAX_PAYLOAD, Pass, Request, Slip};
use crate::disk::{Anchor, Assignment, Buffer, Disk, Found, LocalDisk, PoolId, Shard, Site, erase};

pub struct Host {
    pub budget: Budget,
    tenancy: Tenancy,
    repairs: Repairs,
}

#[derive(Clone)]
pub struct Caller {
    pub presence: Weak<Presence>,
    pub deadline: Instant,
    pub tab: Arc<Tab>,
}

fn reply(value: impl Serialize) -> Outgoing {
    Outgoing::new(&Ok::<_, Fault>(value), Vec::new())
}

fn reply_with(payload: Bytes) -> Outgoing {
    Outgoing::new(&Ok::<_, Fault>(()), vec![payload])
}

/// A request with its payload, if all its sizes are sound.
pub fn parse_request(message: Bytes) -> Option<(Request, Bytes)> {
    let (request, payload) = codec::parse::<Request>(message)?;
    let fits = |assignment: &Assignment, shard: Option<&Shard>, slips: &[Slip]| {
        let len = assignment.code().ok()?.shard_len();
        let total = |inline: bool| {
            let chosen = slips.iter().filter(|slip| !inline || slip.at.is_none());
            chosen.map(|slip| slip.len as usize).sum::<usize>()
        };
        let is_small = len <= MAX_PAYLOAD / assignment.geometry.k() && total(false) <= MAX_PAYLOAD;
        let is_whole = total(true) == payload.len() && slips.len() < assignment.geometry.n();
        (is_small && is_whole && shard.is_none_or(|shard| shard.len == len)).then_some(())
    };
    match &request.call {
        Call::Read { ranges, .. } => {
            let lengths = ranges.iter().map(|range| range.end.checked_sub(range.start));
            let total = lengths.into_iter().try_fold(0_usize, |sum, len| sum.checked_add(len?))?;
            let is_near = ranges.iter().all(|range| range.end <= u32::MAX as usize);
            (total <= MAX_PAYLOAD && is_near).then_some(())
        }
        Call::Check(shard) => (shard.len <= MAX_PAYLOAD).then_some(()),
        Call::Write { change: Change::Append { offset, .. }, .. } => {
            u32::try_from(*offset).ok().map(drop)
        }
        Call::Help { assignment, shard } => fits(assignment, Some(shard), &[]),
        Call::Receive { assignment, slips } => fits(assignment, None, slips),
        Call::Write { change: Change::Install { assignment, shard, slips }, .. } => {
            fits(assignment, Some(shard), slips)
        }
        _ => Some(()),
    }?;
    Some((request, payload))
}

impl Host {
    pub fn new(root: &Path, key: Arc<Key>) -> Self {
        Self { budget: Budget::default(), tenancy: Tenancy::new(root), repairs: Repairs::new(key) }
    }

    pub fn sweep(&self) {
        self.repairs.drop_expired();
        Buffer::release_spares();
        self.tenancy.drop_vanished();
    }

    pub async fn answer(
        self: Arc<Self>,
        caller: Caller,
        message: Bytes,
    ) -> Result<Outgoing, Status> {
        let parsed = parse_request(message);
        let (request, payload) =
            parsed.ok_or_else(|| Status::invalid_argument("the call is not understood"))?;
        let made = tokio::task::spawn_blocking(move || self.make(request, payload, &caller)).await;
        let answer =
            made.map_err(|_| Status::invalid_argument("the call has met a bug in the server"))?;
        Ok(answer.unwrap_or_else(|fault| Outgoing::new(&Err::<(), _>(fault), Vec::new())))
    }

    fn make(&self, request: Request, payload: Bytes, caller: &Caller) -> Result<Outgoing, Fault> {
        let (Request { pool, pass, call }, tenancy, repairs) =
            (request, &self.tenancy, &self.repairs);
        let disk = &*tenancy.disk(pool, pass, caller);
        Ok(match call {
            Call::Survey => reply(Site::survey(&tenancy.root)?),
            Call::Probe { mount_point } => reply(self.probe(disk, &mount_point)?),
            Call::Claim(standing) => {
                let take = |disk: &LocalDisk| disk.claim(standing);
                tenancy.claim((pool, pass), standing, caller, |_| Ok(()), take).map(reply)?
            }
            Call::Prepare { mount_point } => {
                let vet = |disk: &LocalDisk| match self.probe(disk, &mount_point)? {
                    Found::Blank { .. } => Ok(()),
                    _ => Err(Fault::Gone),
                };
                tenancy.claim((pool, pass), None, caller, vet, LocalDisk::prepare).map(reply)?
            }
            Call::Release => tenancy.release(pool, pass, caller).map(reply)?,
            Call::Space => reply(disk.space()?),
            Call::Filesystem => reply(disk.filesystem()?),
            Call::RoomWhenBlank => reply(disk.room_when_blank()?),
            Call::Read { object, ranges } => {
                caller.tab.charge(ranges.iter().map(|range| range.len()).sum())?;
                reply_with(disk.read(object, &ranges)?)
            }
            Call::ReadUpTo { object, limit } => {
                let limit = disk.len_of(object)?.min(limit).min(MAX_PAYLOAD);
                caller.tab.charge(limit)?;
                reply_with(disk.read_up_to(object, limit)?.into())
            }
            Call::Uncache(object) => {
                disk.uncache(object);
                reply(())
            }
            Call::ListSegments => reply(disk.list_segments()?),
            Call::ListShards(start) => reply(disk.list_shards(start)?),
            Call::Check(shard) => {
                caller.tab.charge(shard.len)?;
                disk.check_cold(shard).map(reply)?
            }
            Call::Write { number, change } => {
                let made = tenancy.outcome(pass, number);
                made.unwrap_or_else(|| self.write((pool, pass), number, change, payload, caller))?;
                reply(disk.space().ok())
            }
            Call::Help { assignment, shard } => {
                reply(repairs.help(disk, &assignment, shard, caller)?)
            }
            Call::Receive { assignment, slips } => {
                reply(repairs.receive(disk, &assignment, (pool, slips, payload), caller)?)
            }
            Call::Collect { ticket, from, to } => {
                let message = repairs.collect(ticket, from, to)?;
                caller.tab.charge(message.len())?;
                reply_with(message)
            }
            Call::Forget(ticket) => {
                repairs.forget(ticket);
                reply(())
            }
        })
    }

    fn write(
        &self,
        claim: (PoolId, Option<Pass>),
        number: u64,
        change: Change,
        payload: Bytes,
        caller: &Caller,
    ) -> Result<(), Fault> {
        // A peer that is slow must not keep the next claim waiting.
        let exchanges = match &change {
            Change::Install { assignment, slips, .. } => self.repairs.gather(
                assignment,
                (claim.0, slips.clone(), payload.clone()),
                caller,
            )?,
            _ => Vec::new(),
        };
        self.tenancy.write(claim, number, caller, |disk| {
            Ok(match change {
                Change::Test => disk.test_write(),
                Change::Reserve(bytes) => disk.reserve(bytes),
                Change::Put(object) => disk.put(object, &[&payload]),
                Change::Append { segment, offset } => disk.append(segment, offset, &payload),
                Change::Delete(object) => disk.delete(object),
                Change::Install { assignment, shard, .. } => disk.install(
                    &assignment,
                    shard,
                    self.repairs.take_partial(assignment.ticket),
                    exchanges,
                ),
                Change::Erase => {
                    erase(&self.tenancy.root, claim.0);
                    Ok(())
                }
            }?)
        })
    }

    /// Looks only at directories that the served one lies in, whatever `mount_point` says.
    fn probe(&self, disk: &LocalDisk, mount_point: &str) -> Result<Found, Fault> {
        let found = disk.probe()?;
        let trouble =
            || match self.tenancy.root.ancestors().find(|path| *path == Path::new(mount_point)) {
                Some(path) => Anchor::MountPoint(path.into()).trouble(),
                None => Some(format!("its directory is no longer under {mount_point:?}")),
            };
        let trouble = matches!(found, Found::Blank { .. }).then(trouble).flatten();
        Ok(trouble.map_or(found, Found::Unusable))
    }
}
