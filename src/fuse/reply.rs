//! Sends a call's result to the kernel.

use fuser::*;

use super::convert::{attributes, errno, generation};
use super::expiry::Expiry;
use crate::format::{Ino, Inode, Kind, Owner};
use crate::fs::{FsError, MAX_NAME, Name, Result, is_volatile};
use crate::prelude::*;
use crate::volume::PoolSpace;

/// An inode, and how long the kernel may keep it.
pub type Found = ((Ino, Inode), Expiry);
pub const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;
const STATFS_BLOCK: u32 = 4096;
/// Inodes take no fixed space. For `df -i`, one is assumed to take this much.
const BYTES_PER_INODE: u64 = 256;

pub trait Answer<T> {
    fn answer(self, result: Result<T>);
}

/// fuser's replies each have an `error` method, but share no trait for it.
macro_rules! answers {
    ($($reply_type:ty: |$reply:ident, $value:pat_param| $value_type:ty => $send:expr;)*) => {$(
        impl Answer<$value_type> for $reply_type {
            fn answer(self, result: Result<$value_type>) {
                match (self, result) {
                    ($reply, Ok($value)) => $send,
                    (reply, Err(error)) => reply.error(errno(error)),
                }
            }
        }
    )*};
}

answers! {
    ReplyEmpty: |reply, ()| () => reply.ok();
    ReplyDirectoryPlus: |reply, ()| () => reply.ok();
    ReplyData: |reply, bytes| bytes::Bytes => reply.data(&bytes);
    ReplyWrite: |reply, len| u32 => reply.written(len);
    ReplyLseek: |reply, offset| u64 => reply.offset(offset.cast_signed());
    ReplyOpen: |reply, (handle, flags)| (FileHandle, FopenFlags) => reply.opened(handle, flags);
    ReplyIoctl: |reply, bytes| Vec<u8> => reply.ioctl(0, &bytes);
    ReplyAttr: |reply, (found, expiry)| Found => reply.attr(&expiry.time_left(), &attributes(found));
    ReplyStatx: |reply, (found, expiry)| Found => statx(reply, attributes(found), expiry);
    ReplyEntry: |reply, (found, expiry)| Found => reply.entry(&expiry.time_left(), &attributes(found), generation(found));
    ReplyCreate: |reply, ((made, expiry), handle)| (Found, FileHandle) =>
        reply.created(&expiry.time_left(), &attributes(made), generation(made), handle, OPENED);
    ReplyXattr: |reply, (bytes, buffer_len)| (Vec<u8>, u32) => xattr(reply, &bytes, buffer_len);
    ReplyStatfs: |reply, (space, inodes)| (PoolSpace, u64) => statfs(reply, space, inodes);
}

/// How long the kernel may remember what a name leads to.
pub fn ttl_of(Name { directory, name }: Name, expiry: Expiry) -> Duration {
    if is_volatile(directory, name) { Duration::ZERO } else { expiry.time_left() }
}

pub fn found(reply: ReplyEntry, name: Name, expiry: Expiry, found: Result<(Ino, Inode)>) {
    let found = match found {
        // Inode 0 lets the kernel remember that the name is not there.
        Err(FsError::NotFound) => (Ino(0), Inode::new(Kind::File, 0, Owner { uid: 0, gid: 0 })),
        Err(error) => return reply.error(errno(error)),
        Ok(found) => found,
    };
    reply.entry(&ttl_of(name, expiry), &attributes(found), generation(found));
}

fn statx(reply: ReplyStatx, attributes: FileAttr, expiry: Expiry) {
    reply.statx(
        &expiry.time_left(),
        &StatxAttr { btime: Some(attributes.crtime), ..attributes.into() },
    );
}

/// With no `buffer_len`, the caller asks how much it needs.
fn xattr(reply: ReplyXattr, bytes: &[u8], buffer_len: u32) {
    match buffer_len as usize {
        0 => reply.size(bytes.len() as u32),
        buffer_len if buffer_len < bytes.len() => reply.error(errno(FsError::OutOfRange)),
        _ => reply.data(bytes),
    }
}

fn statfs(reply: ReplyStatfs, PoolSpace { used, free, available, .. }: PoolSpace, inodes: u64) {
    let (block, free_inodes) = (u64::from(STATFS_BLOCK), available / BYTES_PER_INODE);
    reply.statfs(
        used.div_ceil(block) + free / block,
        free / block,
        available / block,
        inodes.saturating_add(free_inodes),
        free_inodes,
        STATFS_BLOCK,
        MAX_NAME as u32,
        STATFS_BLOCK,
    );
}
