//! Large arrays on huge pages.
//!
//! The first touch of each 4 KiB page is a fault, and those are a good part of a large build. Linux
//! often gives 2 MiB pages only to memory that asks for them.

/// An empty vector with room for `capacity` elements.
pub(crate) fn with_capacity<T>(capacity: usize) -> Vec<T> {
    advised(Vec::with_capacity(capacity))
}

/// `vec![0; len]`, which touches no page of a large array.
pub(crate) fn zeros<T: bytemuck::Zeroable>(len: usize) -> Vec<T> {
    advised(bytemuck::zeroed_vec(len))
}

#[cfg(target_os = "linux")]
fn advised<T>(mut values: Vec<T>) -> Vec<T> {
    const HUGE_PAGE: usize = 2 << 20;
    let start = values.as_mut_ptr().cast::<u8>();
    let skipped = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
    let pages = (values.capacity() * size_of::<T>()).saturating_sub(skipped) / HUGE_PAGE;
    if pages > 0 {
        // SAFETY: the range lies within the allocation, and this advice changes none of its bytes.
        // If the system refuses it, the pages stay small.
        unsafe { libc::madvise(start.add(skipped).cast(), pages * HUGE_PAGE, libc::MADV_HUGEPAGE) };
    }
    values
}

#[cfg(not(target_os = "linux"))]
fn advised<T>(values: Vec<T>) -> Vec<T> {
    values
}
