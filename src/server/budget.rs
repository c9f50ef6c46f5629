//! Bounds the calls that a server works on, and their memory. Nothing waits for either.

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::backend::WireError;
use crate::prelude::*;

pub const MAX_CALLS: usize = 256;
pub const MAX_MEMORY: usize = 1 << 30;
/// Bytes that pass through are held once as they came, and once as they go.
const COPIES: usize = 2;

pub struct Budget {
    calls: Arc<Semaphore>,
    memory: Arc<Semaphore>,
}

/// Memory that is spoken for until this is dropped.
pub type MemoryPermit = OwnedSemaphorePermit;

/// All that one call holds. Work that outlives its caller keeps a clone.
pub struct CallPermit {
    memory: Arc<Semaphore>,
    held: Mutex<Vec<OwnedSemaphorePermit>>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { calls: Semaphore::new(MAX_CALLS).into(), memory: Semaphore::new(MAX_MEMORY).into() }
    }
}

impl Budget {
    pub fn admit_call(&self, request_len: usize) -> Result<Arc<CallPermit>, WireError> {
        let call = self.calls.clone().try_acquire_owned().map_err(|_| WireError::Busy)?;
        let permit = CallPermit { memory: self.memory.clone(), held: vec![call].into() };
        permit.charge(request_len).map(|()| permit.into())
    }
}

impl CallPermit {
    /// For bytes that pass through this call.
    pub fn charge(&self, bytes: usize) -> Result<(), WireError> {
        let memory = self.set_aside(bytes.saturating_mul(COPIES))?;
        self.held.lock().push(memory);
        Ok(())
    }

    /// For bytes that stay after it.
    pub fn set_aside(&self, bytes: usize) -> Result<MemoryPermit, WireError> {
        if bytes > MAX_MEMORY {
            return Err(WireError::Refused(format!(
                "it would take over {MAX_MEMORY} bytes of memory"
            )));
        }
        self.memory.clone().try_acquire_many_owned(bytes as u32).map_err(|_| WireError::Busy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_and_memory_run_out_and_come_back() {
        let budget = Budget::default();
        for (len, count) in [(0, MAX_CALLS), (MAX_MEMORY / COPIES / 4, 4)] {
            let mut permits: Vec<_> = (0..count).map(|_| budget.admit_call(len).unwrap()).collect();
            assert!(matches!(budget.admit_call(1), Err(WireError::Busy)));
            permits.pop();
            assert!(budget.admit_call(len).is_ok());
        }
        assert!(matches!(budget.admit_call(usize::MAX), Err(WireError::Refused(_))));
    }
}
