//! Tunes glibc's allocator. With another C library this does nothing.

/// Has large blocks go back to the kernel as they are freed. Left alone, glibc learns to keep those of up to
/// 32 MiB, in each thread's arena.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: only integers are passed.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}
