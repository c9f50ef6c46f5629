//! Settings of the whole process, made before any thread starts.

use std::env;
use std::process::Command;

use crate::prelude::*;

/// The variable that names `fusermount3`. fuser reads it too.
const FUSERMOUNT: &str = "FUSERMOUNT_PATH";

/// The `PATH` that the process was given, if it has been hidden.
static SEARCH_PATH: OnceLock<Option<OsString>> = OnceLock::new();

pub fn prepare_process() {
    tune_allocator();
    hide_programs();
}

/// glibc gives each thread an arena and keeps what is freed there, which triples the memory of work
/// that passes between dozens of threads. It also returns large blocks to the system at once, so a
/// rebuild would spend its time on fresh pages.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "a thin wrapper of a libc call"))]
fn tune_allocator() {
    // SAFETY: mallopt takes two integers and only changes the allocator's settings.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 64 << 20);
    }
}

/// Whenever sled opens, it runs `sync` if it can find it. That waits for every filesystem of the
/// machine, including a disk that hangs and our own mount. The index does not need it.
#[expect(unsafe_code, reason = "a thin wrapper of setenv")]
fn hide_programs() {
    if !std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() == 1) {
        return;
    }
    let path = SEARCH_PATH.get_or_init(|| env::var_os("PATH")).clone().unwrap_or_default();
    let found = env::split_paths(&path).map(|directory| directory.join("fusermount3"));
    let found =
        found.filter(|file| file.is_absolute() && file.to_str().is_some()).find(|f| f.is_file());
    let fusermount = env::var_os(FUSERMOUNT).or(found.map(Into::into));
    let settings = fusermount.map(|program| (FUSERMOUNT, program));
    for (name, value) in settings.into_iter().chain([("PATH", "/nonexistent".into())]) {
        // SAFETY: this is the only thread, so nothing reads the environment meanwhile.
        unsafe { env::set_var(name, value) };
    }
}

/// A command that gets the `PATH` that this process was given.
pub fn program(name: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(name);
    match SEARCH_PATH.get() {
        Some(Some(path)) => command.env("PATH", path),
        Some(None) => command.env_remove("PATH"),
        None => &mut command,
    };
    command
}

/// Where a shell would find the program.
pub fn locate(name: &str) -> which::Result<PathBuf> {
    let path = SEARCH_PATH.get().cloned().unwrap_or_else(|| env::var_os("PATH"));
    which::which_in(name, path, env::current_dir().unwrap_or("/".into()))
}

pub fn fusermount() -> Command {
    program(env::var_os(FUSERMOUNT).unwrap_or("fusermount3".into()))
}
