//! The bounded queue between the requests and the model.

use std::{
    collections::VecDeque,
    sync::{Arc, Condvar, Mutex, PoisonError, Weak, mpsc},
};

use tokio::sync::oneshot;

use super::{
    error::Refusal,
    waiting::{Outcome, Waiting},
};
use crate::lock::lock;

/// A query counts as cheap next to another that may take this many times its rows.
const CHEAPER: usize = 4;

pub(super) struct Queue {
    capacity: usize,
    /// The most queries that a worker takes at once.
    batch: usize,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// The oldest first.
    jobs: VecDeque<Job>,
    /// Gets each query as it arrives, until the queue is closed.
    ahead: Option<mpsc::Sender<Weak<Waiting>>>,
    closed: bool,
}

pub(super) struct Job {
    pub waiting: Arc<Waiting>,
    pub reply: oneshot::Sender<Outcome>,
    /// Whether the job may overtake a running search. False once it has tried and found no memory.
    pub may_pass: bool,
}

impl Queue {
    pub fn new(capacity: usize, batch: usize) -> Self {
        Self { capacity, batch, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Every query that arrives from now on.
    pub fn arrivals(&self) -> mpsc::Receiver<Weak<Waiting>> {
        let (ahead, arrivals) = mpsc::channel();
        lock(&self.state).ahead = Some(ahead);
        arrivals
    }

    /// Queues all of `jobs`, or none if they do not fit.
    pub fn submit(&self, jobs: Vec<Job>) -> Result<(), Refusal> {
        let mut state = lock(&self.state);
        let fits = |state: &State| state.jobs.len() + jobs.len() <= self.capacity;
        if !fits(&state) {
            state.drop_unwanted();
        }
        if !fits(&state) {
            return Err(Refusal::busy("the queue is full"));
        }
        if let Some(ahead) = &state.ahead {
            jobs.iter().for_each(|job| _ = ahead.send(Arc::downgrade(&job.waiting)));
        }
        state.jobs.extend(jobs);
        drop(state);
        self.changed.notify_all();
        Ok(())
    }

    /// Requeues a job that must wait until it can have a worker to itself.
    pub fn put_back(&self, job: Job) {
        let mut state = lock(&self.state);
        let at = state.jobs.partition_point(|other| other.waiting.arrived <= job.waiting.arrived);
        state.jobs.insert(at, Job { may_pass: false, ..job });
        self.changed.notify_all();
    }

    /// The queries that wait, and are still wanted.
    pub fn waiting(&self) -> usize {
        lock(&self.state).jobs.iter().filter(|job| !job.waiting.is_over()).count()
    }

    /// Lets the workers end once the queue is empty.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        (state.closed, state.ahead) = (true, None);
        self.changed.notify_all();
    }

    /// Waits for a batch. `None` once the queue is closed.
    pub fn take(&self) -> Option<Vec<Job>> {
        let mut state = lock(&self.state);
        loop {
            if let Some(jobs) = state.take(self.batch, |_| true) {
                return Some(jobs);
            }
            if state.closed {
                return None;
            }
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Takes a batch of queries that are cheap next to a query of `rows` rows, if any are waiting.
    pub fn take_cheaper(&self, rows: usize) -> Option<Vec<Job>> {
        let is_cheap = |job: &Job| job.may_pass && job.waiting.estimate.rows * CHEAPER <= rows;
        lock(&self.state).take(self.batch, is_cheap)
    }
}

impl State {
    /// Drops the jobs that have timed out or lost their client. Their requests notice that for
    /// themselves.
    fn drop_unwanted(&mut self) {
        self.jobs.retain(|job| !job.waiting.is_over());
    }

    /// Takes the oldest job that `is_wanted`, and similar jobs up to as many as one search carries.
    /// The others stay in the queue, where cheaper jobs can overtake them.
    fn take(&mut self, batch: usize, is_wanted: impl Fn(&Job) -> bool) -> Option<Vec<Job>> {
        self.drop_unwanted();
        let mut at = self.jobs.iter().position(&is_wanted)?;
        let first = self.jobs[at].waiting.clone();
        let mut taken = Vec::new();
        while at < self.jobs.len() && taken.len() < batch.min(first.estimate.batch) {
            match is_wanted(&self.jobs[at]) && are_alike(&self.jobs[at].waiting, &first) {
                true => taken.extend(self.jobs.remove(at)),
                false => at += 1,
            }
        }
        Some(taken)
    }
}

/// Whether neither would hold the other up for long in one batch.
fn are_alike(a: &Waiting, b: &Waiting) -> bool {
    let (rows, other_rows) = (a.estimate.rows, b.estimate.rows);
    Arc::ptr_eq(&a.retriever, &b.retriever)
        && a.timeout == b.timeout
        && rows.max(other_rows) < CHEAPER * rows.min(other_rows)
}
