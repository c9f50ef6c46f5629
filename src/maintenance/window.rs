//! How many stripes to rebuild at once behind links: enough to fill them, and so few that no call
//! comes near its deadline.

use std::time::Duration;

use crate::store::{Store, stripe_capacity};

const LEAST: usize = 2;
const MOST: usize = 8;
/// Their messages pass through this process if a disk is local, or is out of a server's reach.
const MAX_BYTES: usize = 128 << 20;
/// A stripe should take between these parts of the deadline.
const SHORT_PART: u32 = 16;
const LONG_PART: u32 = 8;

pub struct Window(usize);

impl Default for Window {
    fn default() -> Self {
        Self(LEAST)
    }
}

impl Window {
    pub fn width(&self, store: &Store) -> usize {
        self.0.min(MAX_BYTES / stripe_capacity(store.geometry)).max(1)
    }

    /// Takes the time that one stripe took.
    pub fn adjust(&mut self, store: &Store, took: Duration) {
        if took < store.deadline() / SHORT_PART {
            self.0 = MOST.min(self.0 + 1);
        } else if took > store.deadline() / LONG_PART {
            self.0 = LEAST.max(self.0 - 1);
        }
    }
}
