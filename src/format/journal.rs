//! What the journal stores: records, chained by hash.

use super::changes::PackedChanges;
use super::checkpoint::{CheckpointRoot, stored_root};
use super::encryption::Encrypted;
use super::extend::added;
use super::frame::{FormatVersion, FrameError, Framed};
use super::ids::StripeId;
use super::stamp::{Lsn, Term};
use crate::prelude::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JournalRecord {
    pub term: Term,
    /// This record's number is one more.
    pub previous: Lsn,
    #[serde(with = "stored_root")]
    pub root: Option<CheckpointRoot>,
    pub changes: PackedChanges,
    pub tails: Vec<Tail>,
    /// In an encrypted pool this has the whole record, and the three fields above are empty.
    #[serde(with = "added")]
    pub encrypted: Option<Encrypted>,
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

/// A record with its bytes on disk.
#[derive(Clone)]
pub struct JournalEntry {
    pub lsn: Lsn,
    pub record: JournalRecord,
    pub frame: Bytes,
}

impl JournalEntry {
    pub fn new(record: JournalRecord, version: FormatVersion) -> Self {
        Self::with_frame(record.to_frame(version).into(), record)
    }

    /// The record that this one shows to have been acknowledged, since a writer appends one at a time. A
    /// writer's first shows nothing.
    pub fn confirms(&self) -> Option<Lsn> {
        Some(self.record.previous).filter(|previous| previous.writer == self.lsn.writer)
    }

    /// Whether it does nothing but that.
    pub fn is_empty(&self) -> bool {
        let JournalRecord { root, changes, tails, .. } = &self.record;
        root.is_none() && changes.iter().next().is_none() && tails.is_empty()
    }

    fn with_frame(frame: Bytes, record: JournalRecord) -> Self {
        let hash = twox_hash::XxHash3_64::oneshot(&frame).to_le_bytes();
        let number = record.previous.number.saturating_add(1);
        let lsn = Lsn { number, writer: record.term.nonce, hash };
        Self { lsn, record, frame }
    }

    /// The sound records of a segment's file. A damaged body is stepped over; a damaged header
    /// ends the search, since users' bytes could pass for the next one.
    /// The only error is a record from a later release, which must not pass for a torn one.
    pub fn parse_all(mut bytes: Bytes) -> Result<Vec<Self>, FrameError> {
        let mut entries = Vec::new();
        while let Some(len) = JournalRecord::frame_len(&bytes) {
            let frame = bytes.split_to(len);
            match JournalRecord::from_frame(&frame) {
                Ok(record) => entries.push(Self::with_frame(frame, record)),
                Err(FrameError::Damaged) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(entries)
    }
}
