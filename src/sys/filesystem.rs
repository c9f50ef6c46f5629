//! Which filesystem a directory is on, and how much it can take.

use rustix::fs::{StatFs, fstatfs, fstatvfs, statfs};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use twox_hash::XxHash3_64;

use crate::prelude::*;

const BTRFS: u32 = 0x9123_683e;
const XFS: u32 = 0x5846_5342;
/// ext2 to ext4, tmpfs and ZFS derive `f_fsid` from their UUID. Most others derive it from the
/// device's number, which a reboot changes.
const WITH_LASTING_FSID: [u32; 3] = [0xef53, 0x0102_1994, 0x2fc1_2fc1];

/// Large enough for the answer to each of the requests below.
const ANSWER_LEN: usize = 1024;
const BTRFS_IOC_FS_INFO: Opcode = opcode::read::<[u8; ANSWER_LEN]>(0x94, 31);
const XFS_IOC_FSGEOMETRY_V4: Opcode = opcode::read::<[u8; 112]>(b'X', 124);
const FS_IOC_GETFSUUID: Opcode = opcode::read::<[u8; 17]>(0x15, 0);

/// Outlasts a reboot. Filesystems that have no UUID, as under FUSE, are told apart only by kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilesystemId {
    /// The magic number that `statfs` gives.
    kind: u32,
    uuid: Option<[u8; 16]>,
}

impl FilesystemId {
    /// For an object store, by a hash of its name.
    pub fn of_store(hash: u128) -> Self {
        Self { kind: u32::from_be_bytes(*b"S3  "), uuid: Some(hash.to_le_bytes()) }
    }
    pub fn of(directory: &Path) -> io::Result<Self> {
        let file = File::open(directory)?;
        let kind = fstatfs(&file)?.f_type as u32;
        let uuid = match kind {
            BTRFS => uuid_at::<BTRFS_IOC_FS_INFO>(&file, 16).ok(),
            XFS => uuid_at::<XFS_IOC_FSGEOMETRY_V4>(&file, 64).ok(),
            _ if WITH_LASTING_FSID.contains(&kind) => {
                Some(u128::from(fstatvfs(&file)?.f_fsid).to_le_bytes())
            }
            _ => uuid_at::<FS_IOC_GETFSUUID>(&file, 1).ok(),
        };
        Ok(Self { kind, uuid: uuid.filter(|uuid| *uuid != [0; 16]) })
    }
}

#[expect(unsafe_code, reason = "a thin wrapper of a system call")]
fn uuid_at<const REQUEST: Opcode>(file: &File, offset: usize) -> io::Result<[u8; 16]> {
    let mut answer = [0_u8; ANSWER_LEN];
    // SAFETY: each request only fills in the structure whose size it encodes, which `answer` can
    // hold, and takes zeros for what it reads of it.
    unsafe { ioctl(file, Updater::<REQUEST, _>::new(&mut answer)) }?;
    Ok(*answer[offset..].first_chunk().expect("the UUID lies inside the answer"))
}

/// A filesystem's space, as an ordinary user may have it.
pub struct FsStats {
    /// Equal for directories that draw on the same free space, until the next reboot.
    pub number: u64,
    pub total: u64,
    pub free: u64,
    /// `None` if it has no fixed supply.
    pub free_inodes: Option<u64>,
}

impl FsStats {
    pub fn of(directory: &Path) -> io::Result<Self> {
        let StatFs { f_type, f_frsize, f_blocks, f_bavail, f_files, f_ffree, .. } =
            statfs(directory)?;
        let number = match f_type as u32 {
            // Each subvolume has a device number of its own.
            BTRFS => {
                XxHash3_64::oneshot(&uuid_at::<BTRFS_IOC_FS_INFO>(&File::open(directory)?, 16)?)
            }
            _ => directory.metadata()?.dev(),
        };
        let [total, free] =
            [f_blocks, f_bavail].map(|blocks| blocks.saturating_mul(f_frsize as u64));
        Ok(Self { number, total, free, free_inodes: (f_files > 0).then_some(f_ffree) })
    }
}

/// Tells this machine from others, until it is restarted.
pub static MACHINE: LazyLock<u64> = LazyLock::new(|| {
    std::fs::read("/proc/sys/kernel/random/boot_id")
        .map_or_else(|_| rand::random(), |id| XxHash3_64::oneshot(&id))
});

/// Tells a filesystem from the others, also from those of other machines.
pub fn device_id(number: u64) -> u64 {
    *MACHINE ^ number
}

/// Drops a file's clean pages from the kernel's cache. It is only advice, so it cannot fail.
pub fn uncache(path: &Path) {
    if let Ok(file) = File::open(path) {
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    }
}
