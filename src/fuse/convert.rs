//! Between the filesystem's types and the kernel's. Errors meet errno here and nowhere else.

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, RenameFlags, Request, TimeOrNow};

use crate::error::PoolError;
use crate::format::{Ino, Inode, Kind, Owner, Time};
use crate::fs::{Caller, FsError, Name, RenameMode, SizeMode, XattrMode};
use crate::prelude::*;

/// Programs size their buffers by this, and each request has a fixed cost.
const PREFERRED_IO: u32 = 128 << 10;

pub fn errno(error: FsError) -> Errno {
    match error {
        FsError::NotFound => Errno::ENOENT,
        FsError::Exists => Errno::EEXIST,
        FsError::NotDirectory => Errno::ENOTDIR,
        FsError::IsDirectory => Errno::EISDIR,
        FsError::NotEmpty => Errno::ENOTEMPTY,
        FsError::NameTooLong => Errno::ENAMETOOLONG,
        FsError::TooManyLinks => Errno::EMLINK,
        FsError::TooLarge => Errno::EFBIG,
        FsError::NotPermitted => Errno::EPERM,
        FsError::Invalid => Errno::EINVAL,
        FsError::Unsupported => Errno::EOPNOTSUPP,
        FsError::XattrsHidden => Errno::ENOSYS,
        FsError::UnknownIoctl => Errno::ENOTTY,
        FsError::PastEnd => Errno::ENXIO,
        FsError::NoAttribute => Errno::ENODATA,
        FsError::OutOfRange => Errno::ERANGE,
        FsError::AttributeTooLarge => Errno::E2BIG,
        FsError::AttributesFull => Errno::ENOSPC,
        FsError::ReadOnly | FsError::Restoring => Errno::EROFS,
        FsError::CrossesSnapshots => Errno::EXDEV,
        FsError::Stale => Errno::ESTALE,
        FsError::Snapshot(_) | FsError::ChangesLost => Errno::EIO,
        FsError::Closed => Errno::ENOTCONN,
        FsError::Pool(PoolError::Full) => Errno::ENOSPC,
        FsError::Pool(
            PoolError::ReadOnly
            | PoolError::Follower
            | PoolError::NoQuorum { .. }
            | PoolError::ReadOnlyFeatures(_),
        ) => Errno::EROFS,
        FsError::Pool(error) => {
            log::error!("{error}");
            Errno::EIO
        }
    }
}

/// Programs take EROFS from fsync to mean that there was nothing to flush.
pub fn sync_errno(error: FsError) -> Errno {
    log::error!("fsync failed: {error}");
    let errno = errno(error);
    if errno == Errno::ENOSPC { errno } else { Errno::EIO }
}

pub fn attributes((ino, inode): (Ino, Inode)) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        blocks: inode.allocated.saturating_add(inode.preallocated).div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.owner.uid,
        gid: inode.owner.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

/// A file handle is an inode's number and this. The kernel wants none for the root, and a snapshot's numbers
/// never come to mean other files.
pub fn generation((ino, inode): (Ino, Inode)) -> Generation {
    Generation(if ino == Ino::ROOT || ino.snapshot().is_some() {
        0
    } else {
        inode.generation().into()
    })
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` may make.
pub fn node_kind(mode: u32) -> Result<Kind, FsError> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(FsError::Invalid),
    }
}

pub fn mode(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn name(parent: INodeNo, name: &OsStr) -> Name<'_> {
    Name { directory: Ino(parent.0), name: name.as_bytes() }
}

pub fn owner(fuser::Owner { uid, gid, .. }: fuser::Owner) -> Owner {
    Owner { uid, gid }
}

/// An id that the kernel withholds is nobody's.
pub fn caller(request: &Request) -> Caller {
    let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(u32::MAX));
    Caller { uid, gid, pid: request.pid() }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode, FsError> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::Refuse),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(FsError::Invalid),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode, FsError> {
    match flags {
        0 => Ok(XattrMode::Anything),
        libc::XATTR_CREATE => Ok(XattrMode::Absent),
        libc::XATTR_REPLACE => Ok(XattrMode::Present),
        _ => Err(FsError::Invalid),
    }
}

pub enum Allocation {
    Plain,
    Hole,
    Zeros,
}

pub fn allocation(mode: i32) -> Result<(Allocation, SizeMode), FsError> {
    let size =
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 { SizeMode::Extend } else { SizeMode::Keep };
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok((Allocation::Plain, size)),
        libc::FALLOC_FL_PUNCH_HOLE => Ok((Allocation::Hole, size)),
        libc::FALLOC_FL_ZERO_RANGE => Ok((Allocation::Zeros, size)),
        _ => Err(FsError::Unsupported),
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}
