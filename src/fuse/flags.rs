//! The ioctls behind `chattr` and `lsattr`.

use rustix::fs::IFlags;
use rustix::ioctl::opcode;

use crate::format::InodeFlags;
use crate::fs::{FsError, Result};

/// The kernel's `struct fsxattr`, which starts with the flags.
type Fsxattr = [u32; 7];

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_FSXATTR: u32 = opcode::read::<Fsxattr>(b'X', 31);
const SET_FSXATTR: u32 = opcode::write::<Fsxattr>(b'X', 32);

/// The bits for immutable and for append-only, which differ between the two pairs of calls.
const BITS: [u32; 2] = [IFlags::IMMUTABLE.bits(), IFlags::APPEND.bits()];
const FSXATTR_BITS: [u32; 2] = [0x8, 0x10];

pub enum FlagsCall {
    Get { bits: [u32; 2] },
    Set(InodeFlags),
}

impl FlagsCall {
    pub fn parse(command: u32, input: &[u8]) -> Result<Self> {
        let [immutable, append] = match command {
            GET_FLAGS => return Ok(Self::Get { bits: BITS }),
            GET_FSXATTR => return Ok(Self::Get { bits: FSXATTR_BITS }),
            SET_FLAGS => BITS,
            SET_FSXATTR => FSXATTR_BITS,
            _ => return Err(FsError::UnknownIoctl),
        };
        let (&first, rest) = input.split_first_chunk().ok_or(FsError::Invalid)?;
        let set = u32::from_ne_bytes(first);
        if set & !(immutable | append) != 0 || rest.iter().any(|&byte| byte != 0) {
            return Err(FsError::Unsupported);
        }
        Ok(Self::Set(InodeFlags {
            is_immutable: set & immutable != 0,
            is_append_only: set & append != 0,
        }))
    }
}

/// The answer to [`FlagsCall::Get`], in `len` bytes.
pub fn encode(flags: InodeFlags, [immutable, append]: [u32; 2], len: u32) -> Vec<u8> {
    let set =
        (u32::from(flags.is_immutable) * immutable) | (u32::from(flags.is_append_only) * append);
    let mut bytes = set.to_ne_bytes().to_vec();
    bytes.resize((len as usize).min(size_of::<Fsxattr>()), 0);
    bytes
}
