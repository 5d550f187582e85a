//! Asking for memory before it is needed, so that cache misses overlap.

pub(crate) const CACHE_LINE: usize = 64;

/// Asks for the cache line of `value`, and does not wait for it.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_past(value, 0);
}

/// Prefetches the cache line that lies `bytes` past `value`. That address need not be valid.
#[inline(always)]
pub(crate) fn prefetch_past<T>(value: &T, bytes: usize) {
    let address = std::ptr::from_ref(value).cast::<i8>().wrapping_add(bytes);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address is harmless.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
