//! The back end for a directory on another machine: the protocol and its client, over gRPC with
//! mutual TLS. Its calls block, like those of any back end.

mod client;
mod codec;
mod key;
mod link;
mod protocol;

use tokio::runtime::{Builder, Runtime};

pub use client::RemoteDisk;
pub use codec::{Frames, Outgoing, parse_message};
pub use key::ClusterKey;
pub use link::Link;
pub use protocol::*;

use crate::prelude::*;

/// The network's threads only encrypt and copy. Calls that block run on other threads.
const MAX_NETWORK_THREADS: usize = 8;

pub fn new_runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(cores.min(MAX_NETWORK_THREADS));
    builder.thread_name("network").enable_all().build()
}
