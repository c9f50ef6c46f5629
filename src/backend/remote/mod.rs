//! The back end for a directory on another machine: the protocol and its client, over gRPC with
//! mutual TLS. Its calls block, like those of any back end.

mod client;
mod codec;
mod key;
mod link;
mod protocol;

pub use client::RemoteDisk;
pub use codec::{Frames, Outgoing, parse_message};
pub use key::ClusterKey;
pub use link::Link;
pub use protocol::*;
