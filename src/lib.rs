//! An erasure-coded filesystem that rebuilds lost disks by cooperative repair.
//!
//! The library's API is the erasure code, in [`code`]. The filesystem is used through the
//! `coopfs` command.

// `tests/layers.rs` has the order of these layers, and checks it.
mod admin;
mod backend;
mod cli;
pub mod code;
mod crypto;
mod daemon;
mod devices;
mod error;
mod format;
mod fs;
mod fuse;
mod journal;
mod kv;
mod prelude;
mod server;
mod stripes;
mod sys;
mod tasks;
mod volume;

/// Runs the `coopfs` command on this process's arguments.
pub fn run_command() -> std::process::ExitCode {
    cli::run()
}

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod tests;
