//! Shares a step's parts between the calling thread and some helpers.
//!
//! A step lasts about as long as a sleeping thread takes to wake. So the caller works too, and waits
//! only for parts that a helper has begun. And since steps come in runs, a helper watches for the
//! next one for a moment before it sleeps. Rayon's threads do neither, but there are never more
//! threads at work on a step than its pool has.

use std::{
    hint,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

/// How long a helper stays awake without work.
const WATCH: Duration = Duration::from_millis(1);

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
        *lock(&results[part]) = Some(result);
    };
    let run: *const (dyn Fn(usize) + Sync + '_) = &run;
    // SAFETY: this changes only the pointer's lifetime. `Team::work` says why it is not outlived.
    let run = unsafe { std::mem::transmute::<*const (dyn Fn(usize) + Sync + '_), Run>(run) };
    let (claimed, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let team = Arc::new(Team { run, parts, helpers: parts.min(threads) - 1, claimed, done });

    BOARD.post(&team);
    team.work();
    spin_until(|| team.done.load(Ordering::Acquire) == parts, None);
    let unwrap = |result: Mutex<Option<thread::Result<T>>>| {
        let result = result.into_inner().unwrap_or_else(PoisonError::into_inner);
        result.expect("every part is done").unwrap_or_else(|panic| resume_unwind(panic))
    };
    results.into_iter().map(unwrap).collect()
}

/// The threads that work is worth, if it takes as long as `cost` multiplications of a matmul.
#[cfg(all(feature = "flex", any(feature = "checkpoints", feature = "train")))]
pub(crate) fn threads_for(cost: usize) -> usize {
    /// Less than this takes no longer than handing it to another thread.
    const COST_PER_THREAD: usize = 1 << 16;

    (cost / COST_PER_THREAD).clamp(1, rayon::current_num_threads())
}

/// Runs each of `tasks`, on up to `threads` threads.
#[cfg(all(feature = "flex", any(feature = "checkpoints", feature = "train")))]
pub(crate) fn run_all<T: Send>(tasks: Vec<T>, threads: usize, run: impl Fn(T) + Sync) {
    let tasks: Vec<_> = tasks.into_iter().map(|task| Mutex::new(Some(task))).collect();
    map(tasks.len(), threads, |part| lock(&tasks[part]).take().map(&run));
}

type Run = *const (dyn Fn(usize) + Sync);

struct Team {
    run: Run,
    parts: usize,
    /// The helpers with lower numbers than this may join.
    helpers: usize,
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

/// Where helpers find the latest step. One that it replaces is still finished by its caller.
static BOARD: Board = Board {
    posts: AtomicUsize::new(0),
    notice: Mutex::new(Notice { team: None, helpers: Vec::new() }),
};

struct Board {
    /// It changes only under the lock, and is watched without it.
    posts: AtomicUsize,
    notice: Mutex<Notice>,
}

struct Notice {
    team: Option<Arc<Team>>,
    /// By their numbers.
    helpers: Vec<Helper>,
}

struct Helper {
    wake: Arc<Condvar>,
    is_asleep: bool,
}

impl Board {
    fn post(&'static self, team: &Arc<Team>) {
        let mut notice = lock(&self.notice);
        notice.team = Some(team.clone());
        while let number = notice.helpers.len()
            && number < team.helpers
        {
            let thread = thread::Builder::new().name(format!("burn-static-{number}"));
            // Without helpers the caller does every part.
            let Ok(_) = thread.spawn(move || self.help(number)) else { break };
            notice.helpers.push(Helper { wake: Arc::default(), is_asleep: false });
        }
        for helper in notice.helpers.iter_mut().take(team.helpers) {
            if std::mem::take(&mut helper.is_asleep) {
                helper.wake.notify_one();
            }
        }
        self.posts.fetch_add(1, Ordering::Relaxed);
    }

    fn help(&self, number: usize) {
        let (mut notice, mut last_work) = (lock(&self.notice), Instant::now());
        loop {
            let seen = self.posts.load(Ordering::Relaxed);
            let has_news = || self.posts.load(Ordering::Relaxed) != seen;
            let team = notice.team.clone().filter(|team| number < team.helpers);
            drop(notice);
            if let Some(team) = team {
                team.work();
                last_work = Instant::now();
            }
            spin_until(has_news, Some(last_work + WATCH));
            notice = lock(&self.notice);
            if !has_news() {
                notice.helpers[number].is_asleep = true;
                let wake = notice.helpers[number].wake.clone();
                notice = wake.wait(notice).unwrap_or_else(PoisonError::into_inner);
            }
        }
    }
}

/// It keeps offering the core, so that a thread with real work is not held up.
fn spin_until(is_over: impl Fn() -> bool, deadline: Option<Instant>) {
    while deadline.is_none_or(|deadline| Instant::now() < deadline) {
        for _ in 0..64 {
            if is_over() {
                return;
            }
            hint::spin_loop();
        }
        thread::yield_now();
    }
}

/// No panic leaves what a team locks half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
    fn a_part_may_have_parts() {
        let sums = map(9, 3, |outer| map(outer, 3, |inner| inner).into_iter().sum::<usize>());
        assert_eq!(sums, [0, 0, 1, 3, 6, 10, 15, 21, 28]);
    }

    #[test]
    #[should_panic(expected = "part 3")]
    fn a_panic_reaches_the_caller() {
        map(8, 4, |part| assert!(part != 3, "part {part}"));
    }
}
