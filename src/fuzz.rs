//! One entry point for each of our parsers, shared by the property tests and the fuzz targets.
//!
//! Each takes any bytes, uses what it could parse as the product would, and says if it was valid.

use crate::admin::PoolFile;
use crate::backend::{self, DiskError, ShardSource};
use crate::cli::{Picture, Report};
use crate::daemon::{ControlReply, ControlRequest, read_message};
use crate::format::*;
use crate::fs::{Acl, StreamReader, StreamWriter};
use crate::kv::Manifest;
use crate::prelude::*;
use crate::server::parse_request;
use crate::stripes::{Stripe, unpack};

/// Hardly any mutation gets past a checksum, so the bytes are also tried as a frame's body.
fn with_frames<T: Framed>(bytes: &[u8], parse: impl Fn(Vec<u8>) -> bool) -> bool {
    parse(bytes.to_vec()) | parse(T::frame_around(bytes))
}

fn framed<T: Framed>(bytes: &[u8]) -> bool {
    with_frames::<T>(bytes, |frame| {
        let Ok(parsed) = T::from_frame(&frame) else { return false };
        let again = parsed.to_frame(FormatVersion::NEWEST);
        assert_eq!(
            T::from_frame(&again).map(|parsed| parsed.to_frame(FormatVersion::NEWEST)),
            Ok(again)
        );
        true
    })
}

/// A disk's label.
pub fn label(bytes: &[u8]) -> bool {
    framed::<Label>(bytes)
}

/// A disk's stamp.
pub fn stamp(bytes: &[u8]) -> bool {
    framed::<StampFile>(bytes)
}

/// The manifest in the index's directory.
pub fn index_manifest(bytes: &[u8]) -> bool {
    framed::<Manifest>(bytes)
}

/// `pool.json`.
pub fn pool_file(bytes: &[u8]) -> bool {
    PoolFile::parse(bytes).is_ok()
}

struct ShardInMemory<'a>(&'a [u8]);

impl ShardSource for ShardInMemory<'_> {
    fn read_shard(&self, _: StripeId, ranges: &[Range<usize>]) -> backend::Result<Bytes> {
        let pieces: Option<Vec<_>> = ranges.iter().map(|range| self.0.get(range.clone())).collect();
        Ok(pieces.ok_or(DiskError::Corrupt("it is cut short"))?.concat().into())
    }
}

/// A stripe's record, which is all the header that its shards have, and then a shard's file.
pub fn shard(bytes: &[u8]) -> bool {
    let Ok((record, file)) = postcard::take_from_bytes::<StripeRecord>(bytes) else { return false };
    assert_eq!(record.placement().holders().len(), record.shards.len());
    let shard = Stripe { id: StripeId::default(), record: &record }.shard(0);
    let (file, whole) = (ShardInMemory(file), 0..shard.len);
    shard.read_table(&file).and_then(|table| shard.read(&file, &table, &[whole])).is_ok()
}

/// A stripe's table of frames, and then its packed bytes.
pub fn frame(bytes: &[u8]) -> bool {
    let Ok((table, packed)) = postcard::take_from_bytes::<FrameTable>(bytes) else { return false };
    let len = table.len.min(2 * FRAME_LEN);
    table.len <= MAX_STRIPE_BYTES
        && table.saving(0..len) <= len as u64
        && unpack(&table, packed, 0..len).is_some()
}

/// A segment of the journal.
pub fn journal(bytes: &[u8]) -> bool {
    with_frames::<JournalRecord>(bytes, |file| {
        let entries = JournalEntry::parse_all(file.into()).unwrap_or_default();
        entries.iter().for_each(|entry| use_changes(&entry.record.changes));
        !entries.is_empty()
    })
}

/// One stripe of a checkpoint.
pub fn checkpoint(bytes: &[u8]) -> bool {
    PackedChanges::try_from(Bytes::copy_from_slice(bytes)).inspect(use_changes).is_ok()
}

fn use_changes(changes: &PackedChanges) {
    assert!(changes.iter().is_sorted_by(|a, b| a.0 < b.0));
    for value in changes.iter().filter_map(|(_, value)| value) {
        let _ = (decode_value::<StripeRecord>(value), decode_value::<Inode>(value));
    }
}

/// An ACL, as a user sets it and as it is stored.
pub fn acl(bytes: &[u8]) -> bool {
    let Some(acl) = Acl::parse(bytes) else { return false };
    assert_eq!(acl.with_mode(acl.mode()).to_bytes(), bytes);
    assert_eq!(acl.with_mode(0o4531).mode(), 0o531);
    true
}

/// A line on the control socket, in either direction.
pub fn control(bytes: &[u8]) -> bool {
    let limit = bytes.len() as u64;
    let reply = read_message(bytes, limit).inspect(|reply| {
        if let ControlReply::Status(status) = reply {
            assert!(Report(status).to_string().starts_with("state:"));
            assert!(Picture(status).to_string().contains("online"));
        }
    });
    read_message::<ControlRequest>(bytes, limit).is_ok() | reply.is_ok()
}

/// A call that a server is sent.
pub fn remote(bytes: &[u8]) -> bool {
    parse_request(Bytes::copy_from_slice(bytes)).is_some()
}

/// A stream of `send`. Hardly any mutation gets past a checksum, so the bytes are also tried as records
/// end to end.
pub fn stream(bytes: &[u8]) -> bool {
    let parse = |stream: &[u8]| {
        let mut reader = StreamReader::new(stream).ok()?;
        while reader.next_record().ok()?.is_some() {}
        Some(())
    };
    let framed =
        postcard::from_bytes::<Vec<StreamRecord>>(bytes).ok().map(|records| stream_of(&records));
    parse(bytes).or_else(|| parse(&framed?)).is_some()
}

/// These records with sound checksums, and then the end.
pub(crate) fn stream_of(records: &[StreamRecord]) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut writer = StreamWriter::new(&mut stream).expect("it is in memory");
    records
        .iter()
        .try_for_each(|record| writer.write(record))
        .and_then(|()| writer.finish())
        .expect("it is in memory");
    stream
}
