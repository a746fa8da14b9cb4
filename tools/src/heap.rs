//! Keeps glibc's heap from growing with the number of threads.

/// Call it before any thread starts.
///
/// glibc gives threads up to eight heaps for each core. The room that an evicted block leaves in one
/// is of no use to the others, so each can grow to the size of the DRAM tier. This allows `heaps`.
///
/// Once it has freed a large buffer, glibc also takes all such buffers from a heap, which leaves that
/// full of holes. Fixed thresholds give each large buffer a mapping of its own.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code)]
pub(crate) fn limit(heaps: usize) {
    use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
    // SAFETY: `mallopt` takes only numbers, and no other thread has started.
    unsafe {
        mallopt(M_ARENA_MAX, heaps.try_into().unwrap_or(i32::MAX));
        mallopt(M_MMAP_THRESHOLD, 128 << 10);
        mallopt(M_TRIM_THRESHOLD, 2 << 20);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn limit(_heaps: usize) {}
