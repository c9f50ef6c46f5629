//! What the journal stores: records, chained by hash.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::{FrameError, Framed, Position, StripeId, Term};
use crate::meta::changes::Packed;
use crate::store::{Lineage, StripeRecord};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub term: Term,
    /// This record's number is one more.
    pub previous: Position,
    pub root: Option<Root>,
    pub changes: Packed,
    pub tails: Vec<Tail>,
}

impl Framed for Record {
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
pub struct Root {
    pub base: Position,
    /// The writers up to `base`.
    pub lineage: Lineage,
    pub stripes: Vec<(StripeId, StripeRecord)>,
}

/// A record with its bytes on disk.
#[derive(Clone)]
pub struct Entry {
    pub position: Position,
    pub record: Record,
    pub frame: Bytes,
}

impl Entry {
    pub fn new(record: Record) -> Self {
        Self::with_frame(record.to_frame().into(), record)
    }

    fn with_frame(frame: Bytes, record: Record) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_64(&frame).to_le_bytes();
        let number = record.previous.number.saturating_add(1);
        let position = Position { number, writer: record.term.nonce, hash };
        Self { position, record, frame }
    }

    /// The sound records of a segment's file. A damaged body is stepped over; a damaged header
    /// ends the search, since users' bytes could pass for the next one.
    /// The only error is a record of another version, which must not pass for a torn one.
    pub fn parse_all(mut bytes: Bytes) -> Result<Vec<Self>, FrameError> {
        let mut entries = Vec::new();
        while let Some(len) = Record::frame_len(&bytes) {
            let frame = bytes.split_to(len);
            match Record::from_frame(&frame) {
                Ok(record) => entries.push(Self::with_frame(frame, record)),
                Err(FrameError::Damaged) => {}
                Err(error @ FrameError::Version(_)) => return Err(error),
            }
        }
        Ok(entries)
    }
}
