//! The bounded queue between the requests and the model.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    slice,
    sync::{Arc, Condvar, Mutex, PoisonError, Weak, mpsc},
    thread,
    time::{Duration, Instant},
};

use burn::tensor::Device;
use tokio::sync::oneshot;

use super::{ahead::Waiting, error::Refusal, metrics::Metrics};
use crate::{
    device::sizes::is_gpu,
    lock::lock,
    retrieve::{Answer, Effort, Input, Query, QueryError, Retriever},
};

pub(super) type Outcome = Result<Answer, QueryError>;

pub(super) struct Queue {
    capacity: usize,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// Told of each query as it arrives, until the queue is closed.
    ahead: Option<mpsc::Sender<Weak<Waiting>>>,
    closed: bool,
}

struct Job {
    waiting: Arc<Waiting>,
    arrived: Instant,
    /// Closed when the client has gone, because hyper then drops the request's future.
    reply: oneshot::Sender<Outcome>,
}

impl Queue {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Every query that arrives from now on.
    pub fn arrivals(&self) -> mpsc::Receiver<Weak<Waiting>> {
        let (ahead, arrivals) = mpsc::channel();
        lock(&self.state).ahead = Some(ahead);
        arrivals
    }

    /// Queues all of `queries`, or none if they do not fit.
    pub fn submit(
        &self,
        queries: Vec<Query>,
        retriever: &Arc<Retriever>,
        metrics: &Metrics,
    ) -> Result<Vec<oneshot::Receiver<Outcome>>, Refusal> {
        let mut state = lock(&self.state);
        let fits = |state: &State| state.jobs.len() + queries.len() <= self.capacity;
        if !fits(&state) {
            state.drop_abandoned(metrics);
        }
        if !fits(&state) {
            return Err(Refusal::busy("the queue is full"));
        }
        let arrived = Instant::now();
        let enqueue = |query| {
            let (reply, outcome) = oneshot::channel();
            let waiting = Arc::new(Waiting::new(query, retriever.clone()));
            if let Some(ahead) = &state.ahead {
                _ = ahead.send(Arc::downgrade(&waiting));
            }
            state.jobs.push_back(Job { waiting, arrived, reply });
            outcome
        };
        let outcomes = queries.into_iter().map(enqueue).collect();
        drop(state);
        self.changed.notify_all();
        Ok(outcomes)
    }

    /// The queries that wait for a client that is still there.
    pub fn waiting(&self) -> usize {
        lock(&self.state).jobs.iter().filter(|job| !job.reply.is_closed()).count()
    }

    /// Lets the workers end once the queue is empty.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        (state.closed, state.ahead) = (true, None);
        self.changed.notify_all();
    }

    /// Answers whatever is waiting, batch after batch, until the queue is closed. `lost` is told
    /// why, whenever a batch has failed on a device that can never work again.
    pub fn work(&self, batch: usize, metrics: &Metrics, lost: impl Fn(String)) {
        while let Some((retriever, jobs)) = self.take(batch, metrics) {
            let start = Instant::now();
            metrics.batch_size.observe(jobs.len() as f64);
            for job in &jobs {
                metrics.queue_wait.observe((start - job.arrived).as_secs_f64());
            }
            let queries: Vec<_> = jobs.iter().map(|job| job.waiting.query.clone()).collect();
            let inputs = jobs.iter().map(|job| job.waiting.take_input()).collect();
            let outcomes = answer(&retriever, &queries, inputs, metrics);
            metrics.batch_duration.observe(start.elapsed().as_secs_f64());
            if outcomes.iter().any(|outcome| outcome.as_ref().is_err_and(|it| !it.is_invalid()))
                && let Some(cause) = loss_of(retriever.device_index().device())
            {
                lost(cause);
            }
            for (Job { reply, .. }, outcome) in jobs.into_iter().zip(outcomes) {
                _ = reply.send(outcome);
            }
        }
    }

    fn take(&self, batch: usize, metrics: &Metrics) -> Option<(Arc<Retriever>, Vec<Job>)> {
        let mut state = lock(&self.state);
        loop {
            state.drop_abandoned(metrics);
            if let Some(retriever) = state.jobs.front().map(|job| job.waiting.retriever.clone()) {
                let same_index = |job: &&Job| Arc::ptr_eq(&job.waiting.retriever, &retriever);
                let count = state.jobs.iter().take(batch).take_while(same_index).count();
                return Some((retriever, state.jobs.drain(..count).collect()));
            }
            if state.closed {
                return None;
            }
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

impl State {
    fn drop_abandoned(&mut self, metrics: &Metrics) {
        let before = self.jobs.len();
        self.jobs.retain(|job| !job.reply.is_closed());
        metrics.count_queries("abandoned", before - self.jobs.len());
    }
}

/// Why `device` can never work again, if that is so.
fn loss_of(device: &Device) -> Option<String> {
    // WGPU learns of it on another thread, a moment after the call that failed.
    for pause in [0, 5, 50].into_iter().filter(|_| is_gpu(device)) {
        thread::sleep(Duration::from_millis(pause));
        if let Err(error) = device.sync()
            && error.is_device_poisoned()
        {
            return Some(error.to_string());
        }
    }
    None
}

/// Burn reports a bad shape or index by panicking. That fails only the query that causes it.
fn answer(
    retriever: &Retriever,
    queries: &[Query],
    inputs: Vec<Option<Input>>,
    metrics: &Metrics,
) -> Vec<Outcome> {
    let together = || {
        let mut effort = Effort::default();
        let outcomes = retriever.retrieve_counting(queries, inputs, &mut effort);
        metrics.count_effort(&effort);
        outcomes
    };
    let alone = |query| answer(retriever, slice::from_ref(query), Vec::new(), metrics);
    catch_unwind(AssertUnwindSafe(together)).unwrap_or_else(|_| match queries {
        [_] => vec![Err(QueryError::failed("the model panicked"))],
        _ => queries.iter().flat_map(alone).collect(),
    })
}
