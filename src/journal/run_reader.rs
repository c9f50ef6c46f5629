//! Reads sorted runs a piece at a time, and merges them.

use crate::error::Result;
use crate::format::*;
use crate::prelude::*;
use crate::stripes::{Stripe, StripeRead, StripeStore, concat_pieces};

/// A place in a sequence of changes that are in key order.
pub struct Cursor<'a> {
    store: &'a StripeStore,
    /// Those that have bytes left to read, and how many of the first have been read.
    stripes: &'a [RunStripe],
    offset: usize,
    /// It may end inside a change.
    piece: Bytes,
    /// Where the next change starts in the piece.
    next: usize,
    /// The current change's place in the piece. The key is empty before the first and at the end.
    key: Range<usize>,
    value: Option<Range<usize>>,
}

impl<'a> Cursor<'a> {
    /// It leaves out leading stripes that are known to end before `start`.
    pub fn in_run(store: &'a StripeStore, run: &'a Run, start: &[u8]) -> Self {
        let is_before =
            |stripe: &RunStripe| !stripe.first_key.is_empty() && *stripe.first_key <= *start;
        let first = run.stripes.iter().rposition(is_before).unwrap_or(0);
        Self { stripes: &run.stripes[first..], ..Self::in_memory(store, Bytes::new()) }
    }

    pub fn in_memory(store: &'a StripeStore, piece: Bytes) -> Self {
        Self { store, stripes: &[], offset: 0, piece, next: 0, key: 0..0, value: None }
    }

    fn key(&self) -> &[u8] {
        &self.piece[self.key.clone()]
    }

    fn change(&self) -> Change<'_> {
        (self.key(), self.value.clone().map(|value| &self.piece[value]))
    }

    /// Moves to the next change, and returns whether there is one.
    fn advance(&mut self) -> Result<bool> {
        loop {
            let mut rest = &self.piece[self.next..];
            if let Some((key, value)) = unpack_change(&mut rest) {
                if key <= self.key() {
                    return Err(FormatError::Damaged("changes out of order").into());
                }
                let place = |part: &[u8]| {
                    let start = part.as_ptr().addr() - self.piece.as_ptr().addr();
                    start..start + part.len()
                };
                (self.key, self.value) = (place(key), value.map(place));
                self.next = self.piece.len() - rest.len();
                return Ok(true);
            }
            // No change is split across stripes.
            if self.offset == 0 && self.next < self.piece.len() {
                return Err(FormatError::Damaged("a malformed change").into());
            }
            if !self.read_more()? {
                return Ok(false);
            }
        }
    }

    /// Reads one shard's worth, which bounds the memory of a merge. The current change is kept.
    fn read_more(&mut self) -> Result<bool> {
        let Some(RunStripe { id, record, .. }) = self.stripes.first() else { return Ok(false) };
        let range = self.offset
            ..record
                .frames
                .len
                .min(self.offset + record.code.shard_len().next_multiple_of(FRAME_LEN));
        let read = StripeRead { stripe: Stripe { id: *id, record }, range: range.clone() };
        let mut pieces = self.store.reader().read(&[read])?.concat();
        pieces.insert(0, self.piece.slice(self.key.start..));
        (self.next, self.key) = (self.next - self.key.start, 0..self.key.len());
        self.piece = concat_pieces(pieces);
        self.offset = range.end;
        if range.end == record.frames.len {
            (self.stripes, self.offset) = (&self.stripes[1..], 0);
        }
        Ok(true)
    }
}

/// The newest change to each key in several sorted sequences, in key order.
pub struct Merge<'a> {
    /// Those that have not ended, by their keys, and for equal keys the newest first.
    cursors: Vec<(usize, Cursor<'a>)>,
    has_begun: bool,
}

impl<'a> Merge<'a> {
    /// `sequences` has the oldest first.
    pub fn new(sequences: impl Iterator<Item = Cursor<'a>>) -> Result<Self> {
        let mut cursors = Vec::new();
        for (age, mut cursor) in sequences.enumerate() {
            if cursor.advance()? {
                cursors.push((age, cursor));
            }
        }
        cursors.sort_by(Self::order);
        Ok(Self { cursors, has_begun: false })
    }

    fn order((a, first): &(usize, Cursor), (b, second): &(usize, Cursor)) -> std::cmp::Ordering {
        first.key().cmp(second.key()).then(b.cmp(a))
    }

    pub fn next_change(&mut self) -> Result<Option<Change<'_>>> {
        if mem::replace(&mut self.has_begun, true) {
            let keys = self.cursors.iter().map(|(_, cursor)| cursor.key());
            let passed = keys.dedup_with_count().next().map_or(0, |(count, _)| count);
            (0..passed).rev().try_for_each(|at| self.advance(at))?;
        }
        Ok(self.cursors.first().map(|(_, cursor)| cursor.change()))
    }

    /// Moves one cursor on, and to its place among those after it.
    fn advance(&mut self, at: usize) -> Result<()> {
        if !self.cursors[at].1.advance()? {
            self.cursors.remove(at);
            return Ok(());
        }
        let (moved, later) = self.cursors[at..].split_first().expect("it has just moved");
        let ahead = later.partition_point(|other| Self::order(other, moved).is_lt());
        self.cursors[at..=at + ahead].rotate_left(1);
        Ok(())
    }
}
