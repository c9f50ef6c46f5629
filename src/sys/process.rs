//! What `/proc` says of another process, and what others may see of this one.

use crate::prelude::*;

/// Its program's name, which is empty if it has gone or cannot be seen.
pub fn process_name(pid: u32) -> String {
    let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    String::from_utf8_lossy(&name).trim_end().into()
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

static HAS_SECRETS: AtomicBool = AtomicBool::new(false);

/// Keeps this process's memory out of core dumps, and from other processes of its user.
pub fn keep_secrets() -> io::Result<()> {
    use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
    HAS_SECRETS.store(true, Ordering::Relaxed);

    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

pub fn has_secrets() -> bool {
    HAS_SECRETS.load(Ordering::Relaxed)
}
