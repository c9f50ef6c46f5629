//! What the journal stores: records, chained by hash, and each disk's stamp.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::{Epoch, Framed, StripeId};
use crate::meta::changes::Packed;
use crate::store::StripeRecord;

/// A point in history. The default is the point before the first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position {
    pub number: u64,
    pub hash: [u8; 8],
}

/// One writer's time. The nonce keeps two writers' records apart even if their epochs are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub epoch: Epoch,
    pub nonce: [u8; 8],
}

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
    pub stripes: Vec<(StripeId, StripeRecord)>,
}

/// On every disk, including those that hold no records.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stamp {
    pub term: Term,
    /// A record that was acknowledged. A history without it is a rollback or a fork.
    pub floor: Position,
}

impl Framed for Stamp {
    const MAGIC: [u8; 4] = *b"CFSS";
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
        let position = Position { number: record.previous.number.saturating_add(1), hash };
        Self { position, record, frame }
    }

    /// The sound records of a segment's file. A damaged body is stepped over; a damaged header
    /// ends the search, since users' bytes could pass for the next one.
    pub fn parse_all(mut bytes: Bytes) -> Vec<Self> {
        let mut entries = Vec::new();
        while let Some(len) = Record::frame_len(&bytes) {
            let frame = bytes.split_to(len);
            entries
                .extend(Record::from_frame(&frame).map(|record| Self::with_frame(frame, record)));
        }
        entries
    }
}
