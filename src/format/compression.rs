//! Where a stripe's data lies once it is compressed.
//!
//! The data is cut into frames of 64 KiB, each compressed by itself. Extents keep their offsets in the data.
//! The frames end to end are the stripe's packed bytes.

use strum::{Display, EnumString, FromRepr, VariantNames};

use crate::prelude::*;

pub const FRAME_LEN: usize = 64 << 10;
/// A raw frame starts at a multiple of this, so that a page of it is one block of a shard.
pub const RAW_FRAME_ALIGN: usize = 4096;

/// From the weakest up. A compressed frame starts with its codec's number.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    Display,
    EnumString,
    FromRepr,
    VariantNames,
    clap::ValueEnum,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[repr(u8)]
pub enum Codec {
    #[default]
    None,
    Lz4,
    Zstd,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FrameTable {
    /// Bytes of data.
    pub len: usize,
    /// The strongest that any frame has. A copy of the data is compressed at least as well.
    pub codec: Codec,
    /// Each frame's packed length in 2 bytes, or 0 if it is raw. Frames past the end of these are raw.
    pub sizes: Bytes,
}

/// One compressed frame, or one or more raw ones.
#[derive(Clone, Debug)]
pub struct Frame {
    pub data: Range<usize>,
    pub packed: Range<usize>,
    pub is_compressed: bool,
}

impl Frame {
    /// The part of a range of the stripe's data that it has, from its own start.
    pub fn within(&self, range: Range<usize>) -> Range<usize> {
        let [start, end] = [range.start, range.end]
            .map(|at| at.clamp(self.data.start, self.data.end) - self.data.start);
        start..end
    }

    /// Where that part lies in the packed bytes, if the frame is raw.
    pub fn locate(&self, range: Range<usize>) -> Range<usize> {
        let Range { start, end } = self.within(range);
        self.packed.start + start..self.packed.start + end
    }
}

impl FrameTable {
    pub fn raw(len: usize) -> Self {
        Self { len, ..Self::default() }
    }

    pub fn is_raw(&self) -> bool {
        self.sizes.is_empty()
    }

    /// Notes that the last frame of the data has been compressed.
    pub fn set_last(&mut self, codec: Codec, size: u16) {
        let mut sizes = Vec::from(mem::take(&mut self.sizes));
        sizes.resize((self.len - 1) / FRAME_LEN * 2, 0);
        sizes.extend(size.to_le_bytes());
        self.sizes = sizes.into();
        self.codec = self.codec.max(codec);
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame> {
        let (mut sizes, mut data_end, mut packed_end) = (self.sizes.as_chunks().0, 0, 0);
        std::iter::from_fn(move || {
            let size = sizes.first().map_or(0, |&size| usize::from(u16::from_le_bytes(size)));
            let is_compressed = size > 0;
            // Raw frames come together, and those at the end take the rest of the data.
            let count = if is_compressed {
                1
            } else {
                sizes.iter().take_while(|&&size| size == [0; 2]).count()
            };
            sizes = &sizes[count..];
            let is_rest = !is_compressed && sizes.is_empty();
            let data = data_end..if is_rest {
                self.len
            } else {
                self.len.min(data_end + count * FRAME_LEN)
            };
            let start = if is_compressed {
                packed_end
            } else {
                usize::next_multiple_of(packed_end, RAW_FRAME_ALIGN)
            };
            let packed = start..start + if is_compressed { size } else { data.len() };
            (data_end, packed_end) = (data.end, packed.end);
            (!data.is_empty()).then_some(Frame { data, packed, is_compressed })
        })
    }

    pub fn overlapping(&self, range: Range<usize>) -> impl Iterator<Item = Frame> {
        self.frames()
            .skip_while(move |it| it.data.end <= range.start)
            .take_while(move |it| it.data.start < range.end)
    }

    /// How many bytes fewer this part of the data takes than it has. Each byte of a frame has an equal part
    /// in the frame's saving, and the savings of adjacent ranges add up exactly.
    pub fn saving(&self, range: Range<usize>) -> u64 {
        let frames =
            self.frames().map(Some).chain([None]).tuple_windows().filter_map(|(frame, next)| {
                let frame = frame.filter(|it| it.is_compressed && it.data.end > range.start)?;
                // The padding before a raw frame counts against the one before it.
                Some((
                    frame.data,
                    next.map_or(frame.packed.end, |next| next.packed.start) - frame.packed.start,
                ))
            });
        let savings = frames.take_while(|(data, _)| data.start < range.end).map(|(data, size)| {
            let up_to = |at: usize| {
                (at.clamp(data.start, data.end) - data.start) as u64
                    * data.len().saturating_sub(size) as u64
                    / data.len() as u64
            };
            up_to(range.end) - up_to(range.start)
        });
        savings.sum()
    }
}
