//! The `-o` options of a mount.

use std::str::FromStr;

use fuser::{MountOption, SessionACL};

const KNOWN: &str = "ro, rw, allow_other, allow_root, suid, nosuid, dev, nodev, exec, noexec, \
                     sync, async, dirsync, noatime, default_permissions, defaults";

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub(super) flags: Vec<MountOption>,
    pub(super) users: SessionACL,
}

impl MountOptions {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(&MountOption::RO)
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
                // Every mount is like this.
                "noatime" | "default_permissions" | "defaults" | "" => continue,
                _ => return Err(format!("unknown mount option {name:?}; the options are {KNOWN}")),
            };
            options.flags.retain(|other| *other != flag && *other != opposite);
            options.flags.push(flag);
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_holds_and_unknown_options_are_named() {
        let read_only = |text: &str| text.parse::<MountOptions>().map(|o| o.is_read_only());
        assert_eq!(read_only(KNOWN), Ok(false));
        assert_eq!(read_only("rw,noatime,ro,"), Ok(true));
        assert!(read_only("ro,bogus").unwrap_err().contains("\"bogus\""));
    }
}
