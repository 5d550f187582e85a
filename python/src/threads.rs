//! Where work runs: without the GIL, within reach of Ctrl-C, and clear of threads that a `fork`
//! left behind.

use std::{
    cell::RefCell,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    process,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering},
        mpsc::{self, RecvTimeoutError, Sender},
    },
    thread,
    time::Duration,
};

use pyo3::prelude::*;

use crate::errors::{Error, ForkError, OrRaise};

/// How often a waiting caller looks for a signal.
const PATIENCE: Duration = Duration::from_millis(50);
/// As much as a main thread has.
const STACK_BYTES: usize = 8 << 20;

/// The process that did the first work, and so has the crate's threads. 0 before that.
static FIRST_PROCESS: AtomicU32 = AtomicU32::new(0);
/// The number of a process in the high half, and how many jobs it runs in the low one.
static RUNNING: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}

type Job = Box<dyn FnOnce() + Send>;

/// A thread that works for one Python thread, and ends when this is dropped.
struct Worker {
    process: u32,
    jobs: Sender<Job>,
}

/// Set when the caller no longer waits. Long work should look at it now and then.
#[derive(Clone, Default)]
pub struct Abandoned(Arc<AtomicBool>);

impl Abandoned {
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Runs `work` on another thread, since only a caller that waits can notice Ctrl-C.
pub fn run<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce(&Abandoned) -> PyResult<T> + Send + 'static,
) -> PyResult<T> {
    check_fork()?;
    let (worker, abandoned) = (Worker::take()?, Abandoned::default());
    let (reply, mut replies) = mpsc::channel();
    let (running, flag) = (Running::begin(), abandoned.clone());
    let job = move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&flag)));
        // Before the reply, after which the caller may fork.
        drop(running);
        let fault = || Error::new_err("burn_static has a bug: please report the message above");
        // Nobody listens after Ctrl-C.
        let _ = reply.send(outcome.unwrap_or_else(|_| Err(fault())));
    };
    worker.jobs.send(Box::new(job)).or_raise::<Error>()?;
    loop {
        let waiting = &mut replies;
        match py.detach(move || waiting.recv_timeout(PATIENCE)) {
            Err(RecvTimeoutError::Timeout) => {
                py.check_signals().inspect_err(|_| abandoned.0.store(true, Ordering::Relaxed))?;
            }
            outcome => {
                WORKER.set(Some(worker));
                return outcome.or_raise::<Error>()?;
            }
        }
    }
}

/// Makes the calling thread fit to run the crate's code itself.
pub fn prepare_caller() -> PyResult<()> {
    check_fork()?;
    avoid_lost_threads();
    Ok(())
}

/// A job that ran during the `fork` may hold locks that nobody here will release.
fn check_fork() -> PyResult<()> {
    let running = RUNNING.load(Ordering::SeqCst);
    if (running >> 32) as u32 == process::id() || running as u32 == 0 {
        return Ok(());
    }
    Err(ForkError::new_err(
        "this process was forked while another thread was working in burn_static, whose locks it \
         may have inherited: fork between calls, or use the start method \"spawn\"",
    ))
}

/// A forked process has Rayon's pool without its threads. In a pool of its own a thread waits for
/// none of them, and the crate's kernels take no helpers either.
fn avoid_lost_threads() {
    let own = process::id();
    let first = FIRST_PROCESS.compare_exchange(0, own, Ordering::SeqCst, Ordering::SeqCst);
    if first.is_err_and(|first| first != own) && rayon::current_thread_index().is_none() {
        mem::forget(rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build());
    }
}

impl Worker {
    /// This thread's own, or a new one.
    fn take() -> PyResult<Self> {
        match WORKER.take() {
            Some(worker) if worker.process == process::id() => return Ok(worker),
            // Dropping it would wake a thread that only the parent process has.
            lost => mem::forget(lost),
        }
        let (jobs, queue) = mpsc::channel::<Job>();
        thread::Builder::new().name("burn-static".into()).stack_size(STACK_BYTES).spawn(|| {
            avoid_lost_threads();
            for job in queue {
                job();
            }
        })?;
        Ok(Self { process: process::id(), jobs })
    }
}

/// Counts one job in [`RUNNING`].
struct Running;

impl Running {
    fn begin() -> Self {
        let own = u64::from(process::id()) << 32;
        RUNNING.update(Ordering::SeqCst, Ordering::SeqCst, |old| own + u64::from(old as u32) + 1);
        Self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Ordering::SeqCst);
    }
}
