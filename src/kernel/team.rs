//! Shares a step's parts between the calling thread and some helpers.
//!
//! A step lasts about as long as a sleeping thread takes to wake. So the caller works too, and waits
//! only for parts that a helper has begun. And since steps come in runs, a helper watches for the
//! next one for a moment before it sleeps. Rayon's threads do neither, but there are never more
//! threads at work on a step than its pool has.

use std::{
    any::Any,
    hint,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use crate::lock::lock;

/// How long a helper stays awake without work.
const WATCH: Duration = Duration::from_millis(1);

/// `work(0)`, ..., `work(parts - 1)`, begun in that order on up to `threads` threads.
pub(crate) fn map<T: Send>(
    parts: usize,
    threads: usize,
    work: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    if parts.min(threads) < 2 {
        return (0..parts).map(work).collect();
    }
    let results: Vec<_> = (0..parts).map(|_| Mutex::new(None)).collect();
    share_out(vec![Share::new(0..parts)], parts.min(threads), &|part| {
        let result = work(part);
        *lock(&results[part]) = Some(result);
    });
    results.iter().map(|result| lock(result).take().expect("every part is done")).collect()
}

/// The threads that work is worth, if it takes as long as `cost` multiplications of a matmul.
#[cfg(any(feature = "train", all(feature = "flex", feature = "checkpoints")))]
pub(crate) fn threads_for(cost: usize) -> usize {
    /// Less than this takes no longer than handing it to another thread.
    const COST_PER_THREAD: usize = 1 << 16;

    (cost / COST_PER_THREAD).clamp(1, rayon::current_num_threads())
}

/// Runs each of `tasks`, in even [shares](run_shares) for up to `threads` threads.
#[cfg(any(feature = "train", all(feature = "flex", feature = "checkpoints")))]
pub(crate) fn run_all<T: Send>(tasks: Vec<T>, threads: usize, run: impl Fn(T) + Sync) {
    let (threads, mut tasks) = (threads.min(tasks.len()), tasks.into_iter());
    let mut shares = Vec::with_capacity(threads);
    for threads_left in (1..=threads).rev() {
        let count = tasks.len().div_ceil(threads_left);
        shares.push(tasks.by_ref().take(count).collect());
    }
    run_shares(shares, run);
}

/// Runs every task, with a thread for each share. A thread that has finished its own share takes
/// tasks from the ends of the others.
///
/// The same thread has the same share in every call. So where each step of a model lists its tasks
/// by rows, a row stays in one core's cache. Cores that share no cache pass data slowly.
#[cfg(any(feature = "train", all(feature = "flex", feature = "checkpoints")))]
pub(crate) fn run_shares<T: Send>(shares: Vec<Vec<T>>, run: impl Fn(T) + Sync) {
    let threads = shares.len();
    if threads < 2 {
        return shares.into_iter().flatten().for_each(run);
    }
    let (mut tasks, mut parts) = (Vec::new(), Vec::with_capacity(threads));
    for share in shares {
        parts.push(Share::new(tasks.len()..tasks.len() + share.len()));
        tasks.extend(share.into_iter().map(|task| Mutex::new(Some(task))));
    }
    share_out(parts, threads, &|part| {
        let task = lock(&tasks[part]).take();
        run(task.expect("a part is taken once"));
    });
}

/// Runs `work` on each part in `shares`, and returns when all are done.
fn share_out(shares: Vec<Share>, threads: usize, work: &(dyn Fn(usize) + Sync)) {
    let parts: usize = shares.iter().map(|share| lock(&share.0).len()).sum();
    // SAFETY: this changes only the pointer's lifetime. `Team::work` says why it is not outlived.
    let run = unsafe { std::mem::transmute::<*const (dyn Fn(usize) + Sync + '_), Run>(work) };
    let (done, panic) = Default::default();
    let team = Arc::new(Team { run, shares, helpers: threads - 1, done, panic });

    // Freeing the last step's team waits for another core's cache, so that comes after the work.
    let _last = BOARD.post(&team);
    team.work(0);
    spin_until(|| team.done.load(Ordering::Acquire) == parts, None);
    if let Some(panic) = lock(&team.panic).take() {
        resume_unwind(panic);
    }
}

type Run = *const (dyn Fn(usize) + Sync);

struct Team {
    run: Run,
    /// One for each thread, or one for them all.
    shares: Vec<Share>,
    /// The helpers with lower numbers than this may join.
    helpers: usize,
    done: AtomicUsize,
    /// That of a part, for the caller.
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

// SAFETY: `run` points to a `Sync` closure, and the other fields are `Send` and `Sync`.
unsafe impl Send for Team {}
// SAFETY: as for `Send`.
unsafe impl Sync for Team {}

/// Parts that nobody has begun. It has its cache lines to itself.
#[repr(align(128))]
struct Share(Mutex<Range<usize>>);

impl Share {
    fn new(parts: Range<usize>) -> Self {
        Self(Mutex::new(parts))
    }

    fn take(&self, from_the_front: bool) -> Option<usize> {
        let mut parts = lock(&self.0);
        if from_the_front { parts.next() } else { parts.next_back() }
    }
}

impl Team {
    /// The caller is thread 0.
    fn work(&self, thread: usize) {
        for offset in 0..self.shares.len() {
            let (share, mut done) = (&self.shares[(thread + offset) % self.shares.len()], 0);
            while let Some(part) = share.take(offset == 0) {
                // SAFETY: `share_out` keeps the closure alive until every part is counted as done,
                // and this one is not. Panics are caught, so it cannot unwind before then.
                let run = AssertUnwindSafe(|| unsafe { (*self.run)(part) });
                if let Err(panic) = catch_unwind(run) {
                    lock(&self.panic).get_or_insert(panic);
                }
                done += 1;
            }
            if done > 0 {
                self.done.fetch_add(done, Ordering::Release);
            }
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
    /// Gives the team that this one replaces.
    fn post(&'static self, team: &Arc<Team>) -> Option<Arc<Team>> {
        let mut notice = lock(&self.notice);
        let last = notice.team.replace(team.clone());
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
        last
    }

    fn help(&self, number: usize) {
        let (mut notice, mut last_work) = (lock(&self.notice), Instant::now());
        loop {
            let seen = self.posts.load(Ordering::Relaxed);
            let has_news = || self.posts.load(Ordering::Relaxed) != seen;
            let team = notice.team.clone().filter(|team| number < team.helpers);
            drop(notice);
            if let Some(team) = team {
                team.work(number + 1);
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

    #[cfg(all(feature = "flex", feature = "checkpoints"))]
    #[test]
    fn every_task_of_uneven_shares_runs_once() {
        (0..32).into_par_iter().for_each(|size| {
            let mut runs = vec![0; 3 * size + 1];
            let mut tasks = runs.iter_mut();
            let shares = [size, 0, 2 * size, 1].map(|size| tasks.by_ref().take(size).collect());
            run_shares(shares.into(), |runs: &mut u32| *runs += 1);
            run_all(runs.iter_mut().collect(), 1 + size % 5, |runs| *runs += 1);
            assert_eq!(runs, vec![2; 3 * size + 1]);
        });
    }

    #[test]
    #[should_panic(expected = "part 3")]
    fn a_panic_reaches_the_caller() {
        map(8, 4, |part| assert!(part != 3, "part {part}"));
    }
}
