//! The checksummed envelope around labels, stamps and journal records.
//!
//! The header has a checksum of its own, so that a reader can trust the version and step over a
//! damaged body.

use crate::prelude::*;

/// The format of a pool. Version 1 is version 2 with every feature off.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, derive_more::Display,
)]
pub struct FormatVersion(pub u32);

impl FormatVersion {
    pub const V1: Self = Self(1);
    pub const V2: Self = Self(2);
    pub const NEWEST: Self = Self::V2;

    pub fn check(self) -> Result<(), FrameError> {
        if (Self::V1..=Self::NEWEST).contains(&self) {
            Ok(())
        } else {
            Err(FrameError::Version(self))
        }
    }
}

/// That of a peer which does not say.
impl Default for FormatVersion {
    fn default() -> Self {
        Self::V1
    }
}
const HEADER_LEN: usize = 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format version {0}, and this coopfs reads up to version {max}", max = FormatVersion::NEWEST)]
    Version(FormatVersion),
    /// Its checksums are right, so it is whole.
    #[error("it has a field that this coopfs does not know")]
    UnknownField,
}

/// Fills in the space that `frame` has for its header.
fn with_header(magic: [u8; 4], version: FormatVersion, mut frame: Vec<u8>) -> Vec<u8> {
    let (header, body) = frame.split_at_mut(HEADER_LEN);
    let len = u32::try_from(body.len()).expect("frames are bounded");
    let words = header.as_chunks_mut().0;
    words[0] = magic;
    words[1] = version.0.to_le_bytes();
    words[2] = len.to_le_bytes();
    words[3] = crc32fast::hash(body).to_le_bytes();
    words[4] = crc32fast::hash(words[..4].as_flattened()).to_le_bytes();
    frame
}

pub trait Framed: Serialize + DeserializeOwned {
    const MAGIC: [u8; 4];

    fn to_frame(&self, version: FormatVersion) -> Vec<u8> {
        let frame = postcard::to_extend(self, vec![0; HEADER_LEN]).expect("plain data");
        with_header(Self::MAGIC, version, frame)
    }

    #[cfg(any(test, fuzzing))]
    fn frame_around(body: &[u8]) -> Vec<u8> {
        with_header(Self::MAGIC, FormatVersion::NEWEST, [&[0; HEADER_LEN], body].concat())
    }

    /// The length of the frame that starts `bytes`, if its header is sound and it is all there.
    fn frame_len(bytes: &[u8]) -> Option<usize> {
        let words = bytes.get(..HEADER_LEN)?.as_chunks().0;
        let sum = crc32fast::hash(words[..4].as_flattened()).to_le_bytes();
        let len = HEADER_LEN.checked_add(u32::from_le_bytes(words[2]) as usize)?;
        (words[0] == Self::MAGIC && words[4] == sum && len <= bytes.len()).then_some(len)
    }

    fn from_frame(frame: &[u8]) -> Result<Self, FrameError> {
        if Self::frame_len(frame) != Some(frame.len()) {
            return Err(FrameError::Damaged);
        }
        let (header, body) = frame.split_at(HEADER_LEN);
        let words = header.as_chunks().0;
        FormatVersion(u32::from_le_bytes(words[1])).check()?;
        if words[3] != crc32fast::hash(body).to_le_bytes() {
            return Err(FrameError::Damaged);
        }
        postcard::from_bytes(body).map_err(|_| FrameError::UnknownField)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Framed for String {
        const MAGIC: [u8; 4] = *b"TEST";
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let frame = String::from("some text").to_frame(FormatVersion::V2);
        assert_eq!(String::from_frame(&frame).unwrap(), "some text");
        for at in 0..frame.len() * 8 {
            let mut flipped = frame.clone();
            flipped[at / 8] ^= 1 << (at % 8);
            assert_eq!(String::from_frame(&flipped), Err(FrameError::Damaged));
            assert_eq!(String::from_frame(&frame[..at / 8]), Err(FrameError::Damaged));
        }
    }

    #[test]
    fn what_a_later_release_wrote_is_not_taken_for_damage() {
        let later = FormatVersion(3);
        assert_eq!(
            String::from_frame(&String::new().to_frame(later)),
            Err(FrameError::Version(later))
        );
        assert_eq!(String::from_frame(&String::frame_around(&[9])), Err(FrameError::UnknownField));
    }
}
