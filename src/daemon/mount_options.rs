//! The `-o` options of a mount.

use std::str::FromStr;

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

use crate::fuse::{MountMode, Xattrs};

const KNOWN: &str = "ro, rw, allow_other, allow_root, suid, nosuid, dev, nodev, exec, noexec, \
                     sync, async, dirsync, noatime, relatime, xattr, noxattr, remount, defaults, noauto, nofail, _netdev, user";
/// Every mount is like this, or keeps fewer access times than any of these would.
const WITHOUT_EFFECT: &str = "defaults default_permissions nodiratime atime diratime \
                              strictatime lazytime nolazytime";
/// These are for mount(8) and systemd, which pass some of them on.
const FOR_FSTAB: &str =
    "auto noauto nofail _netdev user nouser users owner group comment user_id group_id";

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    flags: Vec<MountOption>,
    is_relatime: bool,
    pub is_remount: bool,
    pub(super) users: SessionACL,
    pub(super) xattrs: Xattrs,
}

impl MountOptions {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(&MountOption::RO)
    }

    pub(super) fn mode(&self) -> MountMode {
        MountMode {
            is_read_only: self.is_read_only(),
            is_sync: self.flags.contains(&MountOption::Sync),
            is_dirsync: self.flags.contains(&MountOption::DirSync),
            is_relatime: self.is_relatime,
        }
    }

    pub(super) fn fuse_flags(&self) -> Vec<MountOption> {
        self.flags
            .iter()
            .cloned()
            .chain((!self.is_relatime).then_some(MountOption::NoAtime))
            .collect()
    }

    /// What fuser makes of [`Self::fuse_flags`].
    pub(super) fn kernel_flags(&self) -> MountFlags {
        let has = |flag| self.flags.contains(&flag);
        let flags = [
            (MountFlags::RDONLY, has(MountOption::RO)),
            (MountFlags::NOSUID, !has(MountOption::Suid)),
            (MountFlags::NODEV, !has(MountOption::Dev)),
            (MountFlags::NOEXEC, has(MountOption::NoExec)),
            (MountFlags::SYNCHRONOUS, has(MountOption::Sync)),
            (MountFlags::DIRSYNC, has(MountOption::DirSync)),
            (MountFlags::RELATIME, self.is_relatime),
            (MountFlags::NOATIME, !self.is_relatime),
        ];
        flags.into_iter().filter(|&(_, is_set)| is_set).map(|(flag, _)| flag).collect()
    }
}

impl FromStr for MountOptions {
    type Err = String;

    /// Of two options that contradict each other, the later one holds, as with mount(8).
    fn from_str(text: &str) -> Result<Self, String> {
        use MountOption::*;
        let mut options = Self::default();
        for name in text.split(',').map(str::trim) {
            let (flag, opposite) = match name {
                "ro" => (RO, RW),
                "rw" => (RW, RO),
                "suid" => (Suid, NoSuid),
                "nosuid" => (NoSuid, Suid),
                "dev" => (Dev, NoDev),
                "nodev" => (NoDev, Dev),
                "exec" => (Exec, NoExec),
                "noexec" => (NoExec, Exec),
                "sync" => (Sync, Async),
                "async" => (Async, Sync),
                "dirsync" => (DirSync, DirSync),
                "allow_other" | "allow_root" => {
                    let all = name == "allow_other";
                    options.users = if all { SessionACL::All } else { SessionACL::RootAndOwner };
                    continue;
                }
                "relatime" | "norelatime" | "noatime" => {
                    options.is_relatime = name == "relatime";
                    continue;
                }
                "noxattr" | "xattr" | "user_xattr" | "acl" => {
                    options.xattrs = if name == "noxattr" { Xattrs::Hidden } else { Xattrs::Shown };
                    continue;
                }
                "remount" => {
                    options.is_remount = true;
                    continue;
                }
                _ if is_passed_over(name) => continue,
                _ => {
                    return Err(format!(
                        "unknown mount option {name:?}; the options are {KNOWN}, and the flags of \
                         `coopfs mount`, as in repair_delay=10s"
                    ));
                }
            };
            options.flags.retain(|other| *other != flag && *other != opposite);
            options.flags.push(flag);
        }
        Ok(options)
    }
}

fn is_passed_over(option: &str) -> bool {
    let name = option.split_once('=').map_or(option, |(name, _)| name);
    option.is_empty()
        || option.starts_with("x-")
        || option.starts_with("X-")
        || WITHOUT_EFFECT.split(' ').any(|known| known == option)
        || FOR_FSTAB.split(' ').any(|known| known == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_holds_and_unknown_options_are_named() {
        let read_only = |text: &str| text.parse::<MountOptions>().map(|o| o.is_read_only());
        assert_eq!(read_only(KNOWN), Ok(false));
        assert_eq!(read_only("rw,noatime,ro,"), Ok(true));
        assert_eq!(read_only("ro,relatime,x-systemd.requires=a.mount,user=ann"), Ok(true));
        let xattrs = |text: &str| text.parse::<MountOptions>().unwrap().xattrs;
        assert_eq!(
            ["acl,noxattr", "noxattr,user_xattr"].map(xattrs),
            [Xattrs::Hidden, Xattrs::Shown]
        );
        assert!(read_only("ro,bogus").unwrap_err().contains("\"bogus\""));
    }
}
