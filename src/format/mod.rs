//! Every type that is stored on the disks, with its encoding. `docs/format.md` gives the bytes.
//!
//! Nothing here does I/O. A released type never changes: its fields are encoded by position.

mod address;
mod changes;
mod counters;
mod frame;
mod ids;
mod inode;
mod journal;
mod key;
pub mod keys;
mod label;
mod location;
mod stamp;
mod stripe;

pub use address::*;
pub use changes::*;
pub use counters::*;
pub use frame::*;
pub use ids::*;
pub use inode::*;
pub use journal::*;
pub use key::*;
pub use keys::InodePart;
pub use label::*;
pub use location::*;
pub use stamp::*;
pub use stripe::*;

/// Stored metadata that cannot be decoded, or that contradicts itself.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("metadata is damaged: {0}")]
    Damaged(&'static str),
    #[error("metadata has record version {0}, which needs a newer coopfs")]
    Version(u8),
}
