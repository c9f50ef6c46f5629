//! Turns what sled does about damaged files, a panic or a loop with no end, into errors.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::prelude::*;

/// sled retries a lookup while another thread splits or merges the leaf. A call that has retried
/// both this often and for this long has met a leaf that is not the one its table names.
const MAX_RETRIES: u32 = 20_000;
const MAX_RETRY_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
struct Retries {
    count: u32,
    since: Option<Instant>,
}

thread_local! {
    /// Of the call into sled that this thread is in.
    static RETRIES: Cell<Option<Retries>> = const { Cell::new(None) };
}

/// Whether a panic on this thread is sled's, over damaged files, and is about to be caught.
pub fn is_panic_contained() -> bool {
    RETRIES.get().is_some()
}

pub fn contain<T>(call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let outer = RETRIES.replace(Some(Retries::default()));
    let result = catch_unwind(AssertUnwindSafe(call));
    RETRIES.set(outer);
    result.unwrap_or_else(|_| Err(io::Error::other("its files contradict each other")))
}

/// The logger calls this with every record. sled's retries have no bound and no other hook than the
/// trace that each one logs, so this is where a call that would never end is unwound.
pub fn watch_for_endless_retries(record: &log::Record) {
    if record.target() != "sled::tree" || std::thread::panicking() {
        return;
    }
    let Some(Retries { count, since }) = RETRIES.get() else { return };
    let since = since.unwrap_or_else(Instant::now);
    RETRIES.set(Some(Retries { count: count.saturating_add(1), since: Some(since) }));
    if count > MAX_RETRIES && since.elapsed() > MAX_RETRY_TIME {
        resume_unwind(Box::new(()));
    }
}
