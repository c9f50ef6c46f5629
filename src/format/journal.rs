//! What the journal stores: records, chained by hash.

use super::changes::PackedChanges;
use super::frame::{FrameError, Framed};
use super::ids::StripeId;
use super::stamp::{Lsn, Nonce, Term};
use super::stripe::StripeRecord;
use crate::prelude::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JournalRecord {
    pub term: Term,
    /// This record's number is one more.
    pub previous: Lsn,
    pub root: Option<CheckpointRoot>,
    pub changes: PackedChanges,
    pub tails: Vec<Tail>,
}

impl Framed for JournalRecord {
    const MAGIC: [u8; 4] = *b"CFSJ";
}

/// Bytes of a stripe that is not sealed yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tail {
    pub stripe: StripeId,
    pub offset: usize,
    pub bytes: Bytes,
}

/// A checkpoint: every key as of record `base`, in order across these stripes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckpointRoot {
    pub base: Lsn,
    /// The writers up to `base`.
    pub lineage: Lineage,
    pub stripes: Vec<(StripeId, StripeRecord)>,
}

/// A record with its bytes on disk.
#[derive(Clone)]
pub struct JournalEntry {
    pub lsn: Lsn,
    pub record: JournalRecord,
    pub frame: Bytes,
}

impl JournalEntry {
    pub fn new(record: JournalRecord) -> Self {
        Self::with_frame(record.to_frame().into(), record)
    }

    fn with_frame(frame: Bytes, record: JournalRecord) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_64(&frame).to_le_bytes();
        let number = record.previous.number.saturating_add(1);
        let lsn = Lsn { number, writer: record.term.nonce, hash };
        Self { lsn, record, frame }
    }

    /// The sound records of a segment's file. A damaged body is stepped over; a damaged header
    /// ends the search, since users' bytes could pass for the next one.
    /// The only error is a record of another version, which must not pass for a torn one.
    pub fn parse_all(mut bytes: Bytes) -> Result<Vec<Self>, FrameError> {
        let mut entries = Vec::new();
        while let Some(len) = JournalRecord::frame_len(&bytes) {
            let frame = bytes.split_to(len);
            match JournalRecord::from_frame(&frame) {
                Ok(record) => entries.push(Self::with_frame(frame, record)),
                Err(FrameError::Damaged) => {}
                Err(error @ FrameError::Version(_)) => return Err(error),
            }
        }
        Ok(entries)
    }
}

/// A fork that is more writers back than this is not recognised.
const MAX_WRITERS: usize = 1024;

/// Who wrote the journal's records: each writer with its first record's number, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lineage(Vec<(u64, Nonce)>);

impl Lineage {
    /// Notes that `writer` wrote the records from `first` on.
    pub fn push(&mut self, first: u64, writer: Nonce) {
        if self.0.last().is_none_or(|&(start, last)| start < first && last != writer) {
            self.0.push((first, writer));
            self.0.drain(..self.0.len().saturating_sub(MAX_WRITERS));
        }
    }

    pub fn contradicts(&self, lsn: Lsn) -> bool {
        let term = self.0.iter().rfind(|(first, _)| *first <= lsn.number);
        term.is_some_and(|(_, writer)| *writer != lsn.writer)
    }
}
