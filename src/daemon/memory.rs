//! Keeps the process's memory close to what it really holds.

/// glibc gives each thread an arena and keeps what is freed there. Stripe buffers pass between
/// dozens of threads, so that triples the memory of a streaming write. Call before any thread starts.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "a thin wrapper of a libc call"))]
pub fn share_one_arena() {
    // SAFETY: mallopt takes two integers and only changes the allocator's settings.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
