//! Every type that is stored on the disks, with its encoding. `docs/format.md` gives the bytes.
//!
//! Nothing here does I/O. Fields are encoded by position, so a released type can only gain them at
//! its end, in the way that `extend.rs` gives.

mod address;
mod bucket;
mod changes;
mod checkpoint;
mod compression;
mod counters;
mod encryption;
mod extend;
mod extent;
mod frame;
mod ids;
mod inode;
mod journal;
mod key;
pub mod keys;
mod label;
mod lineage;
mod location;
mod schedule;
mod settings;
mod shape;
mod snapshot;
mod stamp;
mod stream;
mod stripe;
mod voters;

pub use address::*;
pub use bucket::*;
pub use changes::*;
pub use checkpoint::*;
pub use compression::*;
pub use counters::*;
pub use encryption::*;
pub use extend::*;
pub use extent::*;
pub use frame::*;
pub use ids::*;
pub use inode::*;
pub use journal::*;
pub use key::*;
pub use keys::{InodePart, KeyName, SavedValue};
pub use label::*;
pub use lineage::*;
pub use location::*;
pub use schedule::*;
pub use settings::*;
pub use shape::*;
pub use snapshot::*;
pub use stamp::*;
pub use stream::*;
pub use stripe::*;
pub use voters::*;

/// Stored metadata that cannot be decoded, or that contradicts itself.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("metadata is damaged: {0}")]
    Damaged(&'static str),
    #[error("metadata has record version {0}, which needs a newer coopfs")]
    Version(u8),
}
