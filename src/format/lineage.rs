//! Which writer wrote which records, which tells a fork from the pool's own history.

use super::stamp::{Lsn, Nonce};
use crate::prelude::*;

/// A fork that is more writers back than this is not recognised.
const MAX_WRITERS: usize = 1024;

/// Who wrote the journal's records: each writer with its first record's number, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lineage(Vec<(u64, Nonce)>);

impl Lineage {
    /// Notes that `writer` wrote the records from `first` on.
    pub fn push(&mut self, first: u64, writer: Nonce) {
        if self.0.last().is_none_or(|&(start, last)| start < first && last != writer) {
            self.0.push((first, writer));
            self.0.drain(..self.0.len().saturating_sub(MAX_WRITERS));
        }
    }

    pub fn contradicts(&self, lsn: Lsn) -> bool {
        let term = self.0.iter().rfind(|(first, _)| *first <= lsn.number);
        term.is_some_and(|(_, writer)| *writer != lsn.writer)
    }
}
