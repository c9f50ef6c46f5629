//! Compresses and decompresses one frame.

use crate::format::{Codec, FRAME_LEN};
use crate::prelude::*;

const ZSTD_LEVEL: i32 = 3;
/// After a frame that did not shrink, only this much of the next ones is tried first.
const SAMPLE_LEN: usize = 2048;
/// Every so often a frame is tried whole all the same, since a sample misses repeats that lie far apart.
const MAX_SKIPPED: usize = 64;

#[derive(Default)]
pub struct Compressor {
    zstd: Option<zstd::bulk::Compressor<'static>>,
    output: Vec<u8>,
    /// Frames in a row that have stayed raw.
    misses: usize,
}

impl Compressor {
    /// The codec's number and then its output, unless that saves less than an eighth.
    pub fn compress(&mut self, codec: Codec, frame: &[u8]) -> Option<&[u8]> {
        let sample = frame
            .get(frame.len() / 2..frame.len() / 2 + SAMPLE_LEN)
            .filter(|_| !self.misses.is_multiple_of(MAX_SKIPPED));
        let is_promising = sample.is_none_or(|sample| self.attempt(codec, sample).is_some());
        let len = is_promising.then(|| self.attempt(codec, frame)).flatten();
        self.misses = if len.is_some() { 0 } else { self.misses + 1 };
        Some(&self.output[..len?])
    }

    fn attempt(&mut self, codec: Codec, bytes: &[u8]) -> Option<usize> {
        let size = (codec != Codec::None)
            .then(|| 1 + lz4_flex::block::get_maximum_output_size(FRAME_LEN))?;
        self.output.resize(size, 0);
        let (number, output) = self.output.split_first_mut()?;
        *number = codec as u8;
        let len = match codec {
            Codec::None => None,
            Codec::Lz4 => lz4_flex::block::compress_into(bytes, output).ok(),
            Codec::Zstd => {
                let zstd =
                    self.zstd.take().or_else(|| zstd::bulk::Compressor::new(ZSTD_LEVEL).ok())?;
                self.zstd.insert(zstd).compress_to_buffer(bytes, output).ok()
            }
        };
        Some(len? + 1).filter(|&len| len <= bytes.len() / 8 * 7)
    }
}

/// `None` unless the frame has exactly `len` bytes. Nothing in it sets the size of an allocation.
pub fn decompress(packed: &[u8], len: usize) -> Option<Bytes> {
    let ((&number, body), mut data) = (packed.split_first()?, vec![0; len.min(FRAME_LEN)]);
    let found = match Codec::from_repr(number)? {
        Codec::None => None,
        Codec::Lz4 => lz4_flex::block::decompress_into(body, &mut data).ok(),
        Codec::Zstd => zstd::bulk::decompress_to_buffer(body, &mut data[..]).ok(),
    };
    (found? == len).then(|| data.into())
}
