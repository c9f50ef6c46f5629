//! Repair as two roles, helper and newcomer, that share a plan and exchange only messages.

mod helper;
mod newcomer;
mod plan;
mod recover;

pub use helper::Helper;
pub use newcomer::{Newcomer, PartialShard};
pub use plan::{Method, RepairPlan};

/// All that one node tells another in one phase of a repair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The node that sends.
    pub from: usize,
    /// The newcomer that receives.
    pub to: usize,
    /// Coded symbols. The lengths of these add up to the repair's traffic.
    pub payload: Vec<u8>,
}

/// Grows `payload` by `len` bytes and returns them.
fn grow(payload: &mut Vec<u8>, len: usize) -> &mut [u8] {
    let start = payload.len();
    payload.resize(start + len, 0);
    &mut payload[start..]
}

/// Splits `len` bytes off the front of `bytes`.
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    let (front, rest) = bytes.split_at(len);
    *bytes = rest;
    front
}
