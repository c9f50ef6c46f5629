//! The write buffer: stripes that are still in memory, open for appends or waiting to be sealed.
//!
//! It has a lock of its own, so users' bytes are copied without the key-value store's. Whoever
//! needs both takes the store's first.

use parking_lot::{Condvar, Mutex};

use super::pace::Pace;
use crate::error::{PoolError, Result};
use crate::format::{Codec, FrameTable, Ino, StripeId, StripeRange, StripeRecord, Tail};
use crate::journal::Journal;
use crate::prelude::*;
use crate::stripes::{Packer, PaddedStripe, Shortfall, stripe_capacity, unpack};

/// A commit puts up to this much of an open stripe in the journal, and seals one that has more.
pub const MAX_TAIL: usize = 512 << 10;
const MEMORY_BUDGET: usize = 96 << 20;
const MAX_STRIPES: usize = 8;
/// Stripes that no single file may take: the shared one, and two that are being sealed.
const KEPT_FROM_FILES: usize = 3;
/// The longest wait for a change, after which the caller looks at the pool's state again.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// Which open stripe a write joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteStream {
    /// The one that small files and scattered writes share.
    Shared,
    /// One of its own, for a large file that is written in order.
    File(Ino),
    /// One of its own, for bytes that are moved out of older stripes.
    Compaction,
}

pub struct WriteBuffer {
    journal: Arc<Journal>,
    state: Mutex<BufferState>,
    /// The packed bytes in all stripes, which can be read without waiting for a copy to end.
    bytes: AtomicU64,
    /// Signalled when a stripe can be sealed or has been, and when appends may go on.
    changed: Condvar,
}

#[derive(Default)]
struct BufferState {
    stripes: BTreeMap<StripeId, Unsealed>,
    /// Set while a commit waits for seals, which beside a busy writer it could do for ever.
    is_paused: bool,
    pace: Pace,
}

struct Unsealed {
    body: StripeBody,
    /// Leading bytes that are in journal records.
    journaled: usize,
    /// Whether it holds bytes that were moved out of other stripes.
    has_copies: bool,
    /// Appends that no extent refers to yet. The stripe is not sealed while there are any.
    unmapped: usize,
    /// Its only append is being stored before any extent refers to it, so commits pass it over.
    is_withheld: bool,
    /// The shards that it got then.
    stored: Option<StripeRecord>,
}

enum StripeBody {
    /// With no stream, the stripe's file has been closed and the next one may go on filling it.
    Open { stream: Option<WriteStream>, packer: Packer, written: Instant },
    /// It takes no more bytes, and waits to be sealed.
    Closed { data: PaddedStripe, is_sealing: bool },
}

pub struct BufferedStripe {
    pub id: StripeId,
    pub len: u64,
    pub packed_len: u64,
}

/// What is left to do for a closed stripe.
pub enum Seal {
    Store(PaddedStripe, Shortfall),
    Record(StripeRecord),
}

/// Bytes that have been appended. It is held until an extent refers to them, or never will.
pub struct Appended<'a> {
    buffer: &'a WriteBuffer,
    pub range: StripeRange,
    /// Whether these bytes have filled their stripe.
    pub is_last: bool,
    /// Their stripe, if the caller must store it and call [`WriteBuffer::end_withholding`] before it maps them.
    pub(super) withheld: Option<PaddedStripe>,
}

impl Unsealed {
    fn new(body: StripeBody) -> Self {
        Self {
            body,
            journaled: 0,
            has_copies: false,
            unmapped: 0,
            is_withheld: false,
            stored: None,
        }
    }

    fn packed(&self) -> (&FrameTable, &[u8]) {
        match &self.body {
            StripeBody::Open { packer, .. } => (packer.table(), packer.packed()),
            StripeBody::Closed { data, .. } => (data.frames(), data.packed()),
        }
    }

    /// Bytes of data.
    fn len(&self) -> usize {
        self.packed().0.len
    }

    fn read(&self, range: Range<usize>) -> Option<Bytes> {
        let (table, packed) = self.packed();
        unpack(table, packed, range)
    }

    fn close(&mut self) {
        if let StripeBody::Open { packer, .. } = &mut self.body {
            self.body = StripeBody::Closed { data: PaddedStripe::of(packer), is_sealing: false };
        }
    }

    fn can_be_sealed(&self) -> bool {
        self.unmapped == 0 && matches!(self.body, StripeBody::Closed { is_sealing: false, .. })
    }

    /// Whether it has more than `max_tail` bytes that the journal lacks. `None` allows no tail at
    /// all, and so also waits for a stripe that is withheld, whose disks may have been chosen already.
    fn outgrows(&self, max_tail: Option<usize>) -> bool {
        max_tail.is_none_or(|max| !self.is_withheld && self.len() - self.journaled > max)
    }
}

impl BufferState {
    fn streams(&mut self) -> impl Iterator<Item = (StripeId, &mut Option<WriteStream>)> {
        self.stripes.iter_mut().filter_map(|(&id, stripe)| match &mut stripe.body {
            StripeBody::Open { stream, .. } => Some((id, stream)),
            StripeBody::Closed { .. } => None,
        })
    }
}

impl WriteBuffer {
    pub fn new(journal: Arc<Journal>) -> Self {
        let (state, bytes, changed) = Default::default();
        Self { journal, state, bytes, changed }
    }

    /// Takes back a stripe whose bytes the journal has kept.
    pub fn restore(&self, id: StripeId, codec: Codec, bytes: &[u8]) {
        // They need not shrink as they did before, so the stripe may come out larger than a full one.
        let mut packer = Packer::new(self.journal.devices().geometry(), bytes.len() + 1);
        let journaled = packer.append(codec, bytes);
        let stripe = Unsealed::new(StripeBody::Closed {
            data: PaddedStripe::of(&mut packer),
            is_sealing: false,
        });
        let mut state = self.state.lock();
        state.stripes.insert(id, Unsealed { journaled, ..stripe });
        self.count(&state);
    }

    /// To be called whenever a stripe's packed bytes may have changed.
    fn count(&self, state: &BufferState) {
        self.bytes.store(
            state.stripes.values().map(|stripe| stripe.packed().1.len() as u64).sum(),
            Ordering::SeqCst,
        );
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::SeqCst)
    }

    pub fn holds(&self, id: StripeId) -> bool {
        self.state.lock().stripes.contains_key(&id)
    }

    pub fn stripes(&self) -> Vec<BufferedStripe> {
        let describe = |(&id, stripe): (_, &Unsealed)| BufferedStripe {
            id,
            len: stripe.len() as u64,
            packed_len: stripe.packed().1.len() as u64,
        };
        self.state.lock().stripes.iter().map(describe).collect()
    }

    /// A copy of these bytes, or `None` if their stripe is not in memory.
    pub fn read(&self, at: StripeRange) -> Option<Result<Bytes>> {
        Some(
            self.state
                .lock()
                .stripes
                .get(&at.stripe)?
                .read(at.range())
                .ok_or(PoolError::Unreadable(at.stripe)),
        )
    }

    /// Appends as much of `data` as fits in one stripe, or nothing if a stripe must be sealed
    /// first.
    pub fn append(&self, stream: WriteStream, codec: Codec, data: &[u8]) -> Option<Appended<'_>> {
        let mut state = self.state.lock();
        if state.is_paused {
            return None;
        }
        let id = self.open_stripe(&mut state, stream)?;
        let BufferState { stripes, pace, .. } = &mut *state;
        let stripe = stripes.get_mut(&id)?;
        let StripeBody::Open { packer, written, .. } = &mut stripe.body else { return None };
        let (offset, len) = (packer.table().len, packer.append(codec, data));
        let is_last = packer.room() == 0;
        *written = Instant::now();
        stripe.has_copies |= stream == WriteStream::Compaction;
        stripe.unmapped += 1;
        let is_large = len > MAX_TAIL && matches!(stream, WriteStream::File(_));
        let is_paced = is_large && pace.note_large_write();
        // It is too long ever to be a tail, so these bytes are never stored anywhere else.
        stripe.is_withheld = is_paced && offset == 0;
        if is_last || stripe.is_withheld {
            stripe.close();
        }
        let withheld = match &stripe.body {
            StripeBody::Closed { data, .. } if stripe.is_withheld => Some(data.clone()),
            _ => None,
        };
        self.count(&state);
        let range = StripeRange { stripe: id, offset: offset as u32, len: len as u32 };
        Some(Appended { buffer: self, range, is_last, withheld })
    }

    /// Lets commits see the stripe. With no record, it is sealed as any other is.
    pub(super) fn end_withholding(&self, id: StripeId, stored: Option<StripeRecord>) {
        let mut state = self.state.lock();
        state.pace.note_stored();
        if let Some(stripe) = state.stripes.get_mut(&id) {
            (stripe.is_withheld, stripe.stored) = (false, stored);
        }
    }

    fn open_stripe(&self, state: &mut BufferState, wanted: WriteStream) -> Option<StripeId> {
        let geometry = self.journal.devices().geometry();
        let capacity = stripe_capacity(geometry);
        let max_stripes = (MEMORY_BUDGET / capacity).clamp(2, MAX_STRIPES);
        if let Some((id, _)) = state.streams().find(|(_, stream)| **stream == Some(wanted)) {
            return Some(id);
        }
        if wanted != WriteStream::Shared {
            if let Some((id, stream)) = state.streams().find(|(_, stream)| stream.is_none()) {
                *stream = Some(wanted);
                return Some(id);
            }
            let taken = state.streams().filter(|(_, it)| **it != Some(WriteStream::Shared)).count();
            if taken + KEPT_FROM_FILES >= max_stripes {
                return self.open_stripe(state, WriteStream::Shared);
            }
        }
        if state.stripes.len() >= max_stripes {
            return None;
        }
        let (id, packer) = (
            self.journal.quorum().new_stripe_id()?,
            self.journal.stripes().writer().packer(geometry),
        );
        let body = StripeBody::Open { stream: Some(wanted), packer, written: Instant::now() };
        state.stripes.insert(id, Unsealed::new(body));
        Some(id)
    }

    /// Lets another stream go on filling this one's open stripe.
    pub fn end_stream(&self, ended: WriteStream) {
        self.state.lock().streams().for_each(|(_, stream)| _ = stream.take_if(|it| *it == ended));
    }

    pub fn close_idle(&self, idle: Duration) {
        for stripe in self.state.lock().stripes.values_mut() {
            if matches!(stripe.body, StripeBody::Open { written, .. } if written.elapsed() >= idle)
            {
                stripe.close();
            }
        }
    }

    /// Returns the bytes that the journal lacks, which the caller must get there. If a stripe has
    /// more than `max_tail` of them, it closes that stripe and pauses appends instead. The caller
    /// then seals it, asks again, and in the end calls [`Self::resume`]. A withheld stripe has no tail.
    pub fn take_tails(&self, max_tail: Option<usize>) -> Option<Vec<Tail>> {
        let BufferState { stripes, is_paused, pace } = &mut *self.state.lock();
        let too_long = stripes.values_mut().filter(|stripe| stripe.outgrows(max_tail));
        if too_long.map(|stripe| stripe.close()).count() > 0 {
            *is_paused = true;
            self.changed.notify_all();
            return None;
        }
        let tail = |(&id, stripe): (&StripeId, &mut Unsealed)| {
            let len = stripe.len();
            let offset = mem::replace(&mut stripe.journaled, len);
            // A commit without these bytes would lose them.
            (offset < len).then(|| Tail {
                stripe: id,
                offset,
                bytes: stripe.read(offset..len).expect("it has just been packed"),
            })
        };
        pace.note_commit();
        Some(
            stripes.iter_mut().filter(|(_, stripe)| !stripe.is_withheld).filter_map(tail).collect(),
        )
    }

    pub fn resume(&self) {
        if mem::take(&mut self.state.lock().is_paused) {
            self.changed.notify_all();
        }
    }

    /// A closed stripe that nobody else is sealing. The caller ends with [`Self::end_seal`].
    pub fn begin_seal(&self) -> Option<(StripeId, Seal)> {
        let mut state = self.state.lock();
        let (&id, stripe) = state.stripes.iter_mut().find(|(_, stripe)| stripe.can_be_sealed())?;
        // Bytes that the journal or an older stripe holds must not become less safe.
        let is_stored_elsewhere = stripe.journaled > 0 || stripe.has_copies;
        let StripeBody::Closed { data, is_sealing } = &mut stripe.body else { return None };
        *is_sealing = true;
        let shortfall = if is_stored_elsewhere { Shortfall::Width } else { Shortfall::Shard };
        Some((
            id,
            stripe
                .stored
                .clone()
                .map_or_else(|| Seal::Store(data.clone(), shortfall), Seal::Record),
        ))
    }

    /// Drops a stripe that has been sealed and recorded, or keeps it for another attempt.
    pub fn end_seal(&self, id: StripeId, has_succeeded: bool) {
        let mut state = self.state.lock();
        if has_succeeded {
            state.stripes.remove(&id);
            self.count(&state);
        } else if let Some(Unsealed { body: StripeBody::Closed { is_sealing, .. }, .. }) =
            state.stripes.get_mut(&id)
        {
            *is_sealing = false;
        }
        self.changed.notify_all();
    }

    /// Waits a little until it has opened a stripe for `stream`, or the caller can seal one.
    pub fn wait_to_append(&self, stream: WriteStream) {
        self.wait_until(|state| !state.is_paused && self.open_stripe(state, stream).is_some());
    }

    /// Waits a little until [`Self::take_tails`] can go ahead, or the caller can seal a stripe.
    pub fn wait_for_seals(&self, max_tail: Option<usize>) {
        self.wait_until(|state| !state.stripes.values().any(|stripe| stripe.outgrows(max_tail)));
    }

    /// Waits a little until the caller can seal a stripe, or until `stops`.
    pub fn wait_to_seal(&self, stops: impl Fn() -> bool) {
        self.wait_until(|_| stops());
    }

    /// Has every waiting thread look at its condition again.
    pub fn wake_all(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }

    fn wait_until(&self, mut is_ready: impl FnMut(&mut BufferState) -> bool) {
        let must_wait = |state: &mut BufferState| {
            !state.stripes.values().any(Unsealed::can_be_sealed) && !is_ready(state)
        };
        self.changed.wait_while_for(&mut self.state.lock(), must_wait, MAX_WAIT);
    }
}

impl Drop for Appended<'_> {
    fn drop(&mut self) {
        let mut state = self.buffer.state.lock();
        let stripe = state.stripes.get_mut(&self.range.stripe).expect("it has not been sealed");
        stripe.unmapped -= 1;
        stripe.is_withheld = false;
        if stripe.can_be_sealed() {
            self.buffer.changed.notify_all();
        }
    }
}
