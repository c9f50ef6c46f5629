//! The erasure code: Ye and Barg's permutation-matrix MSR code, with the cooperative repair of
//! Liu, Cai and Tang. Pure computation over GF(2⁸); nothing here does I/O.
//!
//! A stripe is `n` *shards*, one per *node*. Nodes `0..k` hold the data as it is. A shard is a
//! few *instances* of the code, an instance is a run of *symbols*, and a symbol is a run of bytes.
//!
//! # Example
//!
//! Lose two of eight shards and rebuild them, moving 7/3 of a byte per byte rebuilt:
//!
//! ```
//! use coopfs::code::{Code, Geometry, Message};
//!
//! let code = Code::new(Geometry::new(8, 5, 6, 2)?, 16)?;
//! let data: Vec<u8> = (0..5 * code.shard_len()).map(|i| (i % 251) as u8).collect();
//! let mut parity = vec![0; 3 * code.shard_len()];
//! code.encode(&data, &mut parity)?;
//! let stripe = [data, parity].concat();
//! let shards: Vec<&[u8]> = stripe.chunks(code.shard_len()).collect();
//!
//! let plan = code.plan_repair(&[1, 6], &[0, 2, 3, 4, 5, 7])?;
//! let mail_for = |node, mail: &[Message]| -> Vec<Message> {
//!     mail.iter().filter(|message| message.to == node).cloned().collect()
//! };
//!
//! // Each helper reads what the plan asks of it, and sends every newcomer one message.
//! let mut downloads = Vec::new();
//! for &node in plan.helpers() {
//!     let helper = plan.helper(node)?;
//!     let read: Vec<&[u8]> = helper.reads().into_iter().map(|r| &shards[node][r]).collect();
//!     downloads.extend(helper.send(&read.concat())?);
//! }
//!
//! // Each newcomer recovers part of its shard, and something that the other one lacks.
//! let (mut waiting, mut exchanges) = (Vec::new(), Vec::new());
//! for &node in plan.newcomers() {
//!     let (partial, sent) = plan.newcomer(node)?.download(&mail_for(node, &downloads))?;
//!     waiting.push((node, partial));
//!     exchanges.extend(sent);
//! }
//! for (node, partial) in waiting {
//!     assert_eq!(partial.exchange(&mail_for(node, &exchanges))?, shards[node]);
//! }
//!
//! let moved: usize = downloads.iter().chain(&exchanges).map(|m| m.payload.len()).sum();
//! assert_eq!(3 * moved, 7 * 2 * code.shard_len());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod codec;
mod direct;
mod encode;
mod error;
mod field;
mod geometry;
mod kernel;
mod operator;
mod recipe;
mod repair;
mod solve;
#[cfg(test)]
mod tests;
mod three_erasures;

pub use codec::Code;
pub use error::CodeError;
pub use geometry::{Geometry, GeometryError};
pub use recipe::Recipe;
pub use repair::{Helper, Message, Method, Newcomer, PartialShard, RepairPlan};
