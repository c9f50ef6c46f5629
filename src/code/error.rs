//! Ways to misuse the code.

/// Arguments that do not fit the code's geometry or a repair's plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The symbol size is zero, or so large that a stripe would not fit in memory.
    #[error("{0} bytes is not a usable symbol size")]
    SymbolSize(usize),
    /// A node is outside `0..n`, is named twice, or does not have this role.
    #[error("node {0} is out of range, repeated, or has no such role")]
    Node(usize),
    /// A symbol's number is past the end of the shard.
    #[error("a shard has no symbol {0}")]
    Symbol(usize),
    /// A repair was asked for with no node to repair.
    #[error("no node is lost")]
    NothingLost,
    /// Fewer than `k` nodes are at hand.
    #[error("{have} nodes are at hand, but {need} are needed")]
    TooFewNodes {
        /// Nodes at hand.
        have: usize,
        /// The geometry's `k`.
        need: usize,
    },
    /// A buffer, a list or a message has the wrong length.
    #[error("expected a length of {expected}, but got {actual}")]
    Length {
        /// The length that fits.
        expected: usize,
        /// The length given.
        actual: usize,
    },
    /// A newcomer was not given exactly one message from each of its senders.
    #[error("node {0} needs exactly one message from each of its senders")]
    Messages(usize),
}

pub fn check_len(actual: usize, expected: usize) -> Result<(), CodeError> {
    if actual == expected { Ok(()) } else { Err(CodeError::Length { expected, actual }) }
}

pub(super) type Result<T, E = CodeError> = std::result::Result<T, E>;
