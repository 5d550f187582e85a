//! Counts the kernels that a piece of work launches on a GPU.

/// The number of launches, or `None` if there were none, as on a CPU.
#[cfg(feature = "cube")]
pub(super) fn count(work: impl FnOnce()) -> Option<usize> {
    use std::sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    };

    use cubecl::logging::{LaunchObservation, LaunchObserver};

    struct Counter(AtomicUsize);
    impl LaunchObserver for Counter {
        fn launched(&self, _kernel: &'static str) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }
    let counter = Arc::new(Counter(AtomicUsize::new(0)));
    let _observing = LaunchObservation::new(counter.clone());
    work();
    Some(counter.0.load(Ordering::Relaxed)).filter(|&launches| launches > 0)
}

#[cfg(not(feature = "cube"))]
pub(super) fn count(work: impl FnOnce()) -> Option<usize> {
    work();
    None
}
