//! The privileges that a file loses when it is changed: setuid, setgid and capabilities.

use crate::format::Inode;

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
    pub(super) fn bits_to_clear(self, &Inode { permissions, owner, .. }: &Inode) -> u16 {
        let takes_set_gid = permissions & SET_GID != 0
            && (permissions & GROUP_EXECUTES != 0 || !self.may_keep_set_gid(owner.gid));
        permissions & if takes_set_gid { SET_UID | SET_GID } else { SET_UID }
    }
}
