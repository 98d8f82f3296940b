//! Keeps the allocator from holding a copy of the store's memory for each thread.

/// glibc gives each thread a heap of its own, and uses freed memory again only within it. Tasks move
/// between threads, so entries are evicted from one heap and filled in another: with two threads the
/// churn test measured half as much again as `max_memory`. Call before any thread is started.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "no safe wrapper exists for this one call")]
pub(super) fn share_between_threads() {
    // SAFETY: it takes two integers, and no other thread is allocating yet.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(super) fn share_between_threads() {}
