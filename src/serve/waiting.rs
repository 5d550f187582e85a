//! A query from its arrival to its answer.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering},
        mpsc::Receiver,
    },
    time::{Duration, Instant},
};

use super::request::Request;
use crate::{
    lock::lock,
    retrieve::{Answer, Effort, Estimate, Input, Query, QueryError, Retriever},
};

/// How long after its deadline a query's model call may take to end.
pub(super) const GRACE: Duration = Duration::from_secs(5);

pub(super) type Outcome = Result<Answered, QueryError>;

/// An answer, and what the metrics count of it.
pub(super) struct Answered {
    pub answer: Answer,
    pub effort: Effort,
    pub history_items: usize,
    pub unknown_history_items: usize,
}

pub(super) struct Waiting {
    pub query: Query,
    /// Chosen on arrival, so that all the queries of a request see one model and one index.
    pub retriever: Arc<Retriever>,
    pub request: Arc<Request>,
    pub estimate: Estimate,
    pub arrived: Instant,
    pub timeout: Duration,
    is_taken: AtomicBool,
    input: Mutex<Progress>,
}

enum Progress {
    Untouched,
    Made(Input),
    /// The worker has taken the input, or preparing it failed and the worker must find the error
    /// itself.
    Closed,
}

impl Waiting {
    /// Fails if the query's settings are invalid. `longest` is the server's timeout.
    pub fn new(
        query: Query,
        retriever: &Arc<Retriever>,
        request: &Arc<Request>,
        longest: Duration,
    ) -> Result<Self, QueryError> {
        Ok(Self {
            estimate: retriever.estimate(&query)?,
            timeout: query.timeout().map_or(longest, |own| own.min(longest)),
            arrived: Instant::now(),
            retriever: retriever.clone(),
            request: request.clone(),
            is_taken: AtomicBool::new(false),
            input: Mutex::new(Progress::Untouched),
            query,
        })
    }

    pub fn deadline(&self) -> Instant {
        self.arrived + self.timeout
    }

    pub fn is_over(&self) -> bool {
        self.request.has_ended() || Instant::now() >= self.deadline()
    }

    /// Whether a worker has had it.
    pub fn is_taken(&self) -> bool {
        self.is_taken.load(Ordering::Relaxed)
    }

    /// Marks the query as taken by a worker. Returns its input, if that has been made or is being
    /// made.
    pub fn take(&self) -> Option<Input> {
        self.is_taken.store(true, Ordering::Relaxed);
        match std::mem::replace(&mut *lock(&self.input), Progress::Closed) {
            Progress::Made(input) => Some(input),
            _ => None,
        }
    }
}

/// Makes the inputs of `arrivals`, such as their tokens, while a GPU works on earlier queries. It
/// ends when their sender is gone.
pub(super) fn make_inputs(arrivals: Receiver<Weak<Waiting>>) {
    for waiting in arrivals.iter().filter_map(|waiting| waiting.upgrade()) {
        let mut progress = lock(&waiting.input);
        if matches!(*progress, Progress::Untouched) {
            let input = catch_unwind(AssertUnwindSafe(|| waiting.retriever.input(&waiting.query)));
            *progress = input.ok().flatten().map_or(Progress::Closed, Progress::Made);
        }
    }
}
