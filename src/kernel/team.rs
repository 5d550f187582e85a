//! Shares a step's parts between the calling thread and rayon's.
//!
//! A step lasts about as long as a sleeping thread takes to wake. Rayon's own calls put the caller
//! to sleep and wait for every job to start, which would cost more than it saves. Here the caller
//! works too, and waits only for parts that a helper has begun. A late helper finds nothing to do.

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
};

/// `work(0)`, ..., `work(parts - 1)`, on up to `threads` threads.
pub(crate) fn map<T: Send>(
    parts: usize,
    threads: usize,
    work: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    if parts.min(threads) < 2 {
        return (0..parts).map(work).collect();
    }
    let results: Vec<_> = (0..parts).map(|_| Mutex::new(None)).collect();
    let run = |part: usize| {
        let result = catch_unwind(AssertUnwindSafe(|| work(part)));
        *results[part].lock().unwrap_or_else(PoisonError::into_inner) = Some(result);
    };
    let run: *const (dyn Fn(usize) + Sync + '_) = &run;
    // SAFETY: this changes only the pointer's lifetime. `Team::work` says why it is not outlived.
    let run = unsafe { std::mem::transmute::<*const (dyn Fn(usize) + Sync + '_), Run>(run) };
    let team =
        Arc::new(Team { run, parts, claimed: AtomicUsize::new(0), done: AtomicUsize::new(0) });

    for helper in std::iter::repeat_n(team.clone(), parts.min(threads) - 1) {
        rayon::spawn(move || helper.work());
    }
    team.work();
    while team.done.load(Ordering::Acquire) < parts {
        thread::yield_now();
    }
    let unwrap = |result: Mutex<Option<thread::Result<T>>>| {
        let result = result.into_inner().unwrap_or_else(PoisonError::into_inner);
        result.expect("every part is done").unwrap_or_else(|panic| resume_unwind(panic))
    };
    results.into_iter().map(unwrap).collect()
}

type Run = *const (dyn Fn(usize) + Sync);

struct Team {
    run: Run,
    parts: usize,
    claimed: AtomicUsize,
    done: AtomicUsize,
}

// SAFETY: `run` points to a `Sync` closure, and the other fields are plain or atomic.
unsafe impl Send for Team {}
// SAFETY: as for `Send`.
unsafe impl Sync for Team {}

impl Team {
    fn work(&self) {
        while let part = self.claimed.fetch_add(1, Ordering::Relaxed)
            && part < self.parts
        {
            // SAFETY: `map` keeps the closure alive until every part is done, and this one is not.
            // The closure catches panics, so `map` cannot unwind before then.
            unsafe { (*self.run)(part) };
            self.done.fetch_add(1, Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    #[test]
    fn results_keep_their_order_even_when_every_helper_is_busy() {
        (0..64).into_par_iter().for_each(|parts| {
            let borrowed: Vec<usize> = (0..parts).collect();
            assert_eq!(map(parts, 4, |part| borrowed[part]), borrowed);
        });
    }

    #[test]
    #[should_panic(expected = "part 3")]
    fn a_panic_reaches_the_caller() {
        map(8, 4, |part| assert!(part != 3, "part {part}"));
    }
}
