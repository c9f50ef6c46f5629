//! Bounds the calls that a server works on, and their memory. Nothing waits for either.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::disk::remote::protocol::Fault;

pub const MAX_CALLS: usize = 256;
pub const MAX_MEMORY: usize = 1 << 30;
/// Bytes that pass through are held once as they came, and once as they go.
const COPIES: usize = 2;

pub struct Budget {
    calls: Arc<Semaphore>,
    memory: Arc<Semaphore>,
}

/// Memory that is spoken for until this is dropped.
pub type Share = OwnedSemaphorePermit;

/// All that one call holds. Work that outlives its caller keeps a clone.
pub struct Tab {
    memory: Arc<Semaphore>,
    held: Mutex<Vec<OwnedSemaphorePermit>>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { calls: Semaphore::new(MAX_CALLS).into(), memory: Semaphore::new(MAX_MEMORY).into() }
    }
}

impl Budget {
    pub fn open_tab(&self, request_len: usize) -> Result<Arc<Tab>, Fault> {
        let call = self.calls.clone().try_acquire_owned().map_err(|_| Fault::Busy)?;
        let tab = Tab { memory: self.memory.clone(), held: vec![call].into() };
        tab.charge(request_len).map(|()| tab.into())
    }
}

impl Tab {
    /// For bytes that pass through this call.
    pub fn charge(&self, bytes: usize) -> Result<(), Fault> {
        let share = self.set_aside(bytes.saturating_mul(COPIES))?;
        self.held.lock().push(share);
        Ok(())
    }

    /// For bytes that stay after it.
    pub fn set_aside(&self, bytes: usize) -> Result<Share, Fault> {
        if bytes > MAX_MEMORY {
            return Err(Fault::Refused(format!("it would take over {MAX_MEMORY} bytes of memory")));
        }
        self.memory.clone().try_acquire_many_owned(bytes as u32).map_err(|_| Fault::Busy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_and_memory_run_out_and_come_back() {
        let budget = Budget::default();
        for (len, count) in [(0, MAX_CALLS), (MAX_MEMORY / COPIES / 4, 4)] {
            let mut tabs: Vec<_> = (0..count).map(|_| budget.open_tab(len).unwrap()).collect();
            assert!(matches!(budget.open_tab(1), Err(Fault::Busy)));
            tabs.pop();
            assert!(budget.open_tab(len).is_ok());
        }
        assert!(matches!(budget.open_tab(usize::MAX), Err(Fault::Refused(_))));
    }
}
