//! An erasure-coded filesystem that rebuilds lost disks by cooperative repair.
//!
//! The library's API is the erasure code, in [`code`]. The filesystem is used through the
//! `coopfs` command.

// Each layer uses only those after it.
mod cli;

mod daemon;

mod fuse;

mod maintenance;

mod fs;

mod meta;

mod store;

mod disk;

mod sys;

pub mod code;

/// Runs the `coopfs` command on this process's arguments.
pub fn run_command() -> std::process::ExitCode {
    cli::run()
}

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod tests;
