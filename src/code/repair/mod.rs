//! Repair as two roles, helper and newcomer, that share a plan and exchange only messages.
//!
//! Each step also has a form that fills the caller's buffers, whatever they held. The filesystem
//! uses those. They are not part of the stable API, and are public only for the benchmark.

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

/// The payload of a message, in a buffer of the caller's, with the node that receives it.
pub type Outgoing<B> = (usize, B);

fn messages(from: usize, outbox: Vec<Outgoing<Vec<u8>>>) -> Vec<Message> {
    outbox.into_iter().map(|(to, payload)| Message { from, to, payload }).collect()
}

fn zeros(len: usize) -> Vec<u8> {
    vec![0; len]
}

/// Splits `len` bytes off the front of `bytes`.
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    bytes.split_off(..len).expect("its length was checked against the plan")
}

/// The same, for a buffer that is being filled.
fn take_mut<'a>(bytes: &mut &'a mut [u8], len: usize) -> &'a mut [u8] {
    bytes.split_off_mut(..len).expect("the plan gave its length")
}
