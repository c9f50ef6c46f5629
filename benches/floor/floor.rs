//! `floor MOUNTPOINT [noxattr]`: a filesystem that stores nothing, to measure what FUSE alone costs.
//!
//! Writes are dropped, and reads give zeros. It asks of the kernel what coopfs does, so it gets the same
//! requests, and it polls between them.

mod tree;

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use fuser::*;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tree::Tree;

const TTL: Duration = Duration::from_secs(3600);
const POLL: Duration = Duration::from_micros(500);
const MAX_IO: usize = 1 << 20;
const HANDLE: FileHandle = FileHandle(0);
const KEEP: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;

struct Floor {
    tree: Mutex<Tree>,
    zeros: Vec<u8>,
    has_xattrs: bool,
    device: Arc<OnceLock<OwnedFd>>,
}

impl Floor {
    /// Answers a request, and waits briefly for the next without sleeping.
    fn serve(&self, answer: impl FnOnce(&mut Tree)) {
        answer(&mut self.tree.lock());
        let (Some(device), started) = (self.device.get(), Instant::now()) else { return };
        let is_quiet =
            || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        while started.elapsed() < POLL && is_quiet() {
            std::thread::yield_now();
        }
    }
}

impl Filesystem for Floor {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ = config.set_max_write(MAX_IO as u32);
        let _ = config.set_max_background(64);
        let acls = if self.has_xattrs { InitFlags::FUSE_POSIX_ACL } else { InitFlags::empty() };
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        config.add_capabilities(wanted | acls).map_err(|_| std::io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(|tree| {
            let ino = tree.find(parent, name).unwrap_or(INodeNo(0));
            reply.entry(&TTL, &tree.attributes(ino), Generation(0));
        });
    }

    fn forget(&self, _: &Request, _: INodeNo, _: u64) {
        self.serve(|_| ());
    }

    fn batch_forget(&self, _: &Request, _: &[Forget]) {
        self.serve(|_| ());
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(|tree| reply.attr(&TTL, &tree.attributes(ino)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        self.serve(|tree| {
            let attributes = &mut tree.node(ino).attributes;
            attributes.perm = mode.map_or(attributes.perm, |mode| (mode & 0o7777) as u16);
            attributes.size = size.unwrap_or(attributes.size);
            if let Some(TimeOrNow::SpecificTime(time)) = mtime {
                attributes.mtime = time;
            }
            reply.attr(&TTL, attributes);
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(|tree| reply.data(&tree.node(ino).target));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(|tree| {
            let ino = tree.add(parent, name, FileType::Directory, mode);
            reply.entry(&TTL, &tree.attributes(ino), Generation(0));
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(|tree| {
            let ino = tree.add(parent, name, FileType::Symlink, 0o777);
            let node = tree.node(ino);
            node.target = target.as_os_str().as_bytes().into();
            node.attributes.size = node.target.len() as u64;
            reply.entry(&TTL, &node.attributes, Generation(0));
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _flags: i32,
        _kill_suid_gid: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.serve(|tree| {
            let ino = tree.add(parent, name, FileType::RegularFile, mode);
            reply.created(&TTL, &tree.attributes(ino), Generation(0), HANDLE, KEEP);
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(|tree| {
            tree.remove(parent, name);
            reply.ok();
        });
    }

    fn rmdir(&self, by: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(by, parent, name, reply);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _kill: bool, reply: ReplyOpen) {
        self.serve(|_| reply.opened(HANDLE, KEEP));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(|_| reply.data(&self.zeros[..size as usize]));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(|tree| {
            let size = &mut tree.node(ino).attributes.size;
            *size = (*size).max(offset + data.len() as u64);
            reply.written(data.len() as u32);
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(|_| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(|_| reply.opened(HANDLE, KEEP | FopenFlags::FOPEN_CACHE_DIR));
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.serve(|tree| {
            for (&number, name) in tree.entries(ino).range(offset + 1..) {
                let attributes = tree.attributes(INodeNo(number));
                if reply.add(attributes.ino, number, name, &TTL, &attributes, Generation(0)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.serve(|_| reply.ok());
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _size: u32, reply: ReplyXattr) {
        self.serve(|_| reply.error(if self.has_xattrs { Errno::ENODATA } else { Errno::ENOSYS }));
    }
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let (mount_point, has_xattrs) = match &arguments[..] {
        [mount_point] => (mount_point, true),
        [mount_point, option] if option == "noxattr" => (mount_point, false),
        _ => anyhow::bail!("usage: floor MOUNTPOINT [noxattr]"),
    };
    let (tree, device) = (Mutex::new(Tree::new()), Arc::<OnceLock<_>>::default());
    let floor = Floor { tree, zeros: vec![0; MAX_IO], has_xattrs, device: device.clone() };
    let mut config = Config::default();
    config.mount_options = vec![MountOption::DefaultPermissions, MountOption::NoAtime];
    let session = Session::new(floor, Path::new(mount_point), &config)?;
    let _ = device.set(session.as_fd().try_clone_to_owned()?);
    Ok(session.run()?)
}
