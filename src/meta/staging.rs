//! Stripes that are still in memory: open for appends, or closed and waiting to be sealed.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::journal::Tail;
use crate::code::Geometry;
use crate::disk::{Buffer, Epoch, StripeId};
use crate::store::{Padded, Shortfall, Writer, stripe_capacity};

const MEMORY_BUDGET: usize = 96 << 20;
/// Stripes that are never open to streams: the shared one, and two being sealed.
const KEPT_FROM_STREAMS: usize = 3;
const MAX_STRIPES: usize = 8;

/// Which open stripe a write joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Shared,
    Stream(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(pub u64);

/// A run of bytes in a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub stripe: StripeId,
    pub offset: u32,
    pub len: u32,
}

impl Location {
    pub fn range(self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }
}

pub struct Staging {
    pub geometry: Geometry,
    pub capacity: usize,
    limit: usize,
    stripes: BTreeMap<StripeId, Unsealed>,
    next_id: Option<StripeId>,
    /// Set while a commit waits for seals, which it could do forever beside a busy writer.
    pub paused: bool,
}

struct Unsealed {
    body: Body,
    /// Leading bytes that are in journal records.
    journaled: usize,
    /// Whether it holds bytes that were moved out of other stripes.
    has_copies: bool,
}

enum Body {
    /// With no lane, the stripe's stream has ended and the next one may go on filling it.
    Open {
        lane: Option<Lane>,
        bytes: Buffer,
        written: Instant,
    },
    Closed {
        data: Padded,
        sealing: bool,
    },
}

impl Unsealed {
    fn data(&self) -> &[u8] {
        match &self.body {
            Body::Open { bytes, .. } => bytes,
            Body::Closed { data, .. } => data.data(),
        }
    }

    fn close(&mut self, geometry: Geometry) {
        if let Body::Open { bytes, .. } = &mut self.body {
            self.body =
                Body::Closed { data: Padded::new(geometry, mem::take(bytes)), sealing: false };
        }
    }
}

impl Staging {
    pub fn new(geometry: Geometry) -> Self {
        let capacity = stripe_capacity(geometry);
        let limit = (MEMORY_BUDGET / capacity).clamp(2, MAX_STRIPES);
        Self { geometry, capacity, limit, stripes: BTreeMap::new(), next_id: None, paused: false }
    }

    pub fn begin_epoch(&mut self, epoch: Epoch) {
        self.next_id = Some(StripeId { epoch, counter: 0 });
    }

    pub fn is_active(&self) -> bool {
        self.next_id.is_some()
    }

    pub fn new_id(&mut self) -> Option<StripeId> {
        let id = self.next_id?;
        self.next_id.replace(id.next())
    }

    /// Takes back a stripe whose bytes the journal kept.
    pub fn restore(&mut self, id: StripeId, bytes: Vec<u8>) {
        let journaled = bytes.len();
        let body = Body::Closed { data: Padded::new(self.geometry, bytes.into()), sealing: false };
        self.stripes.insert(id, Unsealed { body, journaled, has_copies: false });
    }

    pub fn data(&self, id: StripeId) -> Option<&[u8]> {
        self.stripes.get(&id).map(Unsealed::data)
    }

    pub fn lengths(&self) -> impl Iterator<Item = (StripeId, u64)> {
        self.stripes.iter().map(|(&id, stripe)| (id, stripe.data().len() as u64))
    }

    pub fn bytes(&self) -> u64 {
        self.lengths().map(|(_, len)| len).sum()
    }

    /// Appends as much as fits in one stripe, or nothing if the caller must wait for a seal.
    /// Also says whether the stripe is now closed.
    pub fn append(&mut self, writer: Writer, lane: Lane, data: &[u8]) -> Option<(Location, bool)> {
        if self.paused {
            return None;
        }
        let id = self.open_stripe(lane)?;
        let stripe = self.stripes.get_mut(&id)?;
        let Body::Open { bytes, written, .. } = &mut stripe.body else { return None };
        let (offset, len) = (bytes.len(), data.len().min(self.capacity - bytes.len()));
        bytes.extend_from_slice(&data[..len]);
        *written = Instant::now();
        stripe.has_copies |= writer == Writer::Compactor;
        let full = bytes.len() == self.capacity;
        if full {
            stripe.close(self.geometry);
        }
        Some((Location { stripe: id, offset: offset as u32, len: len as u32 }, full))
    }

    fn lanes(&mut self) -> impl Iterator<Item = (StripeId, &mut Option<Lane>)> {
        self.stripes.iter_mut().filter_map(|(&id, stripe)| match &mut stripe.body {
            Body::Open { lane, .. } => Some((id, lane)),
            Body::Closed { .. } => None,
        })
    }

    fn open_stripe(&mut self, wanted: Lane) -> Option<StripeId> {
        if let Some((id, _)) = self.lanes().find(|(_, lane)| **lane == Some(wanted)) {
            return Some(id);
        }
        if wanted != Lane::Shared {
            if let Some((id, lane)) = self.lanes().find(|(_, lane)| lane.is_none()) {
                *lane = Some(wanted);
                return Some(id);
            }
            let streams = self.lanes().filter(|(_, lane)| **lane != Some(Lane::Shared)).count();
            if streams + KEPT_FROM_STREAMS >= self.limit {
                return self.open_stripe(Lane::Shared);
            }
        }
        if self.stripes.len() >= self.limit {
            return None;
        }
        let id = self.new_id()?;
        let bytes = Buffer::with_capacity(self.capacity);
        let body = Body::Open { lane: Some(wanted), bytes, written: Instant::now() };
        self.stripes.insert(id, Unsealed { body, journaled: 0, has_copies: false });
        Some(id)
    }

    pub fn end_stream(&mut self, stream: StreamId) {
        for (_, lane) in self.lanes() {
            lane.take_if(|lane| *lane == Lane::Stream(stream));
        }
    }

    pub fn close_idle(&mut self, idle: Duration) {
        for stripe in self.stripes.values_mut() {
            if matches!(stripe.body, Body::Open { written, .. } if written.elapsed() >= idle) {
                stripe.close(self.geometry);
            }
        }
    }

    /// Closes the stripes that a commit must have sealed, and returns whether there are any: those
    /// with more than `max_tail` bytes that the journal lacks, or with `None`, all.
    pub fn close_for_commit(&mut self, max_tail: Option<usize>) -> bool {
        let mut any = false;
        for stripe in self.stripes.values_mut() {
            if max_tail.is_none_or(|max| stripe.data().len() - stripe.journaled > max) {
                stripe.close(self.geometry);
                any = true;
            }
        }
        any
    }

    /// The bytes that the journal lacks. The caller must get them there.
    pub fn take_tails(&mut self) -> Vec<Tail> {
        let tail = |(&id, stripe): (&StripeId, &mut Unsealed)| {
            let len = stripe.data().len();
            let offset = mem::replace(&mut stripe.journaled, len);
            let bytes = Bytes::copy_from_slice(&stripe.data()[offset..]);
            (offset < len).then_some(Tail { stripe: id, offset, bytes })
        };
        self.stripes.iter_mut().filter_map(tail).collect()
    }

    /// A closed stripe that nobody is sealing. The caller must `remove` it or `give_back`.
    pub fn take_closed(&mut self) -> Option<(StripeId, Padded, Shortfall)> {
        self.stripes.iter_mut().find_map(|(&id, stripe)| match &mut stripe.body {
            Body::Closed { data, sealing: sealing @ false } => {
                *sealing = true;
                // The stripe takes the place of the journal's copies and of the older stripes.
                let is_stored = stripe.journaled > 0 || stripe.has_copies;
                Some((
                    id,
                    data.clone(),
                    if is_stored { Shortfall::Width } else { Shortfall::Shard },
                ))
            }
            _ => None,
        })
    }

    pub fn give_back(&mut self, id: StripeId) {
        if let Some(Unsealed { body: Body::Closed { sealing, .. }, .. }) = self.stripes.get_mut(&id)
        {
            *sealing = false;
        }
    }

    pub fn remove(&mut self, id: StripeId) {
        self.stripes.remove(&id);
    }
}
