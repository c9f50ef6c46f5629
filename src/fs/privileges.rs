//! The privileges that a file loses when it is changed: setuid, setgid and capabilities.

use super::xattr::{self, CAPABILITIES};
use super::{Cost, Fs, Ino, Inode, Kind, Result, keys};

const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
const GROUP_EXECUTES: u16 = 0o010;

/// The process that an operation is for.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Caller {
    /// Stands in for capabilities, of which the kernel tells nothing.
    pub fn is_root(self) -> bool {
        self.uid == 0
    }

    /// The kernel does not send supplementary groups. A process that cannot be seen has none.
    pub(super) fn may_keep_set_gid(self, group: u32) -> bool {
        self.is_root() || self.gid == group || {
            let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            groups.is_some_and(|groups| groups.split_whitespace().any(|g| g.parse() == Ok(group)))
        }
    }

    /// The bits of its permissions that the file loses when this caller changes it.
    fn takes(self, &Inode { permissions, owner, .. }: &Inode) -> u16 {
        let takes_set_gid = permissions & SET_GID != 0
            && (permissions & GROUP_EXECUTES != 0 || !self.may_keep_set_gid(owner.gid));
        permissions & if takes_set_gid { SET_UID | SET_GID } else { SET_UID }
    }
}

impl Fs {
    /// Goes before a change to a file's content or owner, so that no crash keeps the change and the
    /// privileges too. With no `caller`, setuid and setgid stay. Returns whether any were dropped.
    pub fn drop_privileges(&self, ino: Ino, caller: Option<Caller>) -> Result<bool> {
        let (inode, is_capable) = self.meta.read(|view| -> Result<_> {
            Ok((Inode::load(view, ino)?, view.get(&keys::xattr(ino, CAPABILITIES))?.is_some()))
        })?;
        let lost = caller.map_or(0, |caller| caller.takes(&inode));
        if inode.kind == Kind::Directory || (lost == 0 && !is_capable) {
            return Ok(false);
        }
        self.change(Cost::Frees, |txn| {
            let mut inode = Inode::load_changed(txn, ino)?;
            inode.permissions &= !lost;
            txn.put(keys::inode(ino), &inode);
            xattr::store(txn, ino, CAPABILITIES, None).map(|()| true)
        })
    }
}
