//! A disk that is a directory on another machine: gRPC with mutual TLS, and its server.
//!
//! All async code is in here. The rest of the program sees blocking calls.

mod address;
mod client;
mod codec;
mod key;
mod link;
mod protocol;
mod server;
#[cfg(test)]
pub(super) mod tests;

use std::io;

use tokio::runtime::{Builder, Runtime};

pub use address::Address;
pub use client::RemoteDisk;
pub use key::Key;
pub use server::Server;
#[cfg(any(test, fuzzing))]
pub use server::parse_request;

/// They only encrypt and copy. All that blocks has threads of its own.
const MAX_NETWORK_THREADS: usize = 8;

fn new_runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = Builder::new_multi_thread();
    builder
        .worker_threads(cores.min(MAX_NETWORK_THREADS))
        .thread_name("network")
        .enable_all()
        .build()
}
