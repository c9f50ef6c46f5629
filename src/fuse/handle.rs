//! What the number of an open file or directory says.

use fuser::FileHandle;

use super::served::Demotions;

const NUMBER_BITS: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    /// The mount's count when it was opened.
    pub opened: Demotions,
    /// Whether changes through it must be durable when they return.
    pub is_synchronous: bool,
    /// Tells one listing from the others.
    pub number: u64,
}

impl From<Handle> for FileHandle {
    fn from(Handle { opened, is_synchronous, number }: Handle) -> Self {
        let low = (number << 1 | u64::from(is_synchronous)) % (1 << NUMBER_BITS);
        Self(u64::from(opened.0) << NUMBER_BITS | low)
    }
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(bits): FileHandle) -> Self {
        let (opened, low) = (Demotions((bits >> NUMBER_BITS) as u32), bits % (1 << NUMBER_BITS));
        Self { opened, is_synchronous: low & 1 == 1, number: low >> 1 }
    }
}
