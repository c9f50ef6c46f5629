//! Fills a stripe with data, and compresses each frame as soon as it is whole. So a stripe is full when
//! what it stores is, and keeps the large symbols that make its repair cheap.

use super::codec::{Compressor, decompress};
use crate::code::Geometry;
use crate::format::{Codec, FRAME_LEN, FrameTable, MAX_STRIPE_BYTES, RAW_FRAME_ALIGN};
use crate::prelude::*;
use crate::sys::Buffer;

pub struct Packer {
    pub geometry: Geometry,
    /// The most packed bytes.
    capacity: usize,
    /// The whole frames, and then the rest of the data as a raw one.
    bytes: Buffer,
    table: FrameTable,
    /// Where the whole frames end, before any padding.
    packed_len: usize,
    /// That of the last append.
    codec: Codec,
    compressor: Compressor,
}

impl Packer {
    pub fn new(geometry: Geometry, capacity: usize) -> Self {
        let (table, packed_len, codec, compressor) = Default::default();
        Self {
            geometry,
            capacity,
            bytes: Buffer::with_capacity(capacity),
            table,
            packed_len,
            codec,
            compressor,
        }
    }

    pub fn table(&self) -> &FrameTable {
        &self.table
    }

    pub fn packed(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes that it is sure to take, whether or not they shrink.
    pub fn room(&self) -> usize {
        self.capacity
            .saturating_sub(self.bytes.len())
            .min(MAX_STRIPE_BYTES.saturating_sub(self.table.len))
    }

    /// Returns how much it took.
    pub fn append(&mut self, codec: Codec, data: &[u8]) -> usize {
        let mut rest = data;
        self.codec = codec;
        while !rest.is_empty() && self.room() > 0 {
            let len = rest.len().min(self.room()).min(FRAME_LEN - self.table.len % FRAME_LEN);
            self.bytes.extend_from_slice(&rest[..len]);
            (self.table.len, rest) = (self.table.len + len, &rest[len..]);
            if self.table.len.is_multiple_of(FRAME_LEN) {
                self.end_frame(FRAME_LEN);
                // A compressed frame has saved more than this adds.
                self.bytes.pad_to(self.packed_len.next_multiple_of(RAW_FRAME_ALIGN));
            }
        }
        data.len() - rest.len()
    }

    fn end_frame(&mut self, len: usize) {
        if let Some(compressed) =
            self.compressor.compress(self.codec, &self.bytes[self.bytes.len() - len..])
        {
            self.bytes.truncate(self.packed_len);
            self.bytes.extend_from_slice(compressed);
            self.table.set_last(self.codec, compressed.len() as u16);
        }
        self.packed_len = self.bytes.len();
    }

    /// Leaves it empty.
    pub fn finish(&mut self) -> (FrameTable, Buffer) {
        match self.table.len % FRAME_LEN {
            0 => self.bytes.truncate(self.packed_len),
            // A full stripe stays exactly full.
            _ if self.bytes.len() == self.capacity => {}
            len => self.end_frame(len),
        }
        self.packed_len = 0;
        (mem::take(&mut self.table), mem::take(&mut self.bytes))
    }
}

/// A copy of some data of a stripe that is in memory.
pub fn unpack(table: &FrameTable, packed: &[u8], range: Range<usize>) -> Option<Bytes> {
    let mut data = Vec::with_capacity(range.len().min(table.len));
    for frame in table.overlapping(range.clone()) {
        if frame.is_compressed {
            let whole = decompress(packed.get(frame.packed.clone())?, frame.data.len())?;
            data.extend_from_slice(&whole[frame.within(range.clone())]);
        } else {
            data.extend_from_slice(packed.get(frame.locate(range.clone()))?);
        }
    }
    (data.len() == range.len()).then(|| data.into())
}
