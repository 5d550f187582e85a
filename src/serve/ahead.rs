//! Makes the waiting queries' inputs, such as their tokens, while a GPU works on earlier ones.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, Weak, mpsc::Receiver},
};

use crate::{
    lock::lock,
    retrieve::{Input, Query, Retriever},
};

/// A query in the queue.
pub(super) struct Waiting {
    pub query: Query,
    /// Chosen on arrival, so that all the queries of a request see one index.
    pub retriever: Arc<Retriever>,
    input: Mutex<Progress>,
}

enum Progress {
    Untouched,
    Made(Input),
    /// The worker has it, or must find out for itself what is wrong.
    Closed,
}

impl Waiting {
    pub fn new(query: Query, retriever: Arc<Retriever>) -> Self {
        Self { query, retriever, input: Mutex::new(Progress::Untouched) }
    }

    /// The input, if it has been made or is being made.
    pub fn take_input(&self) -> Option<Input> {
        match std::mem::replace(&mut *lock(&self.input), Progress::Closed) {
            Progress::Made(input) => Some(input),
            _ => None,
        }
    }
}

/// Works through `arrivals` until their sender is gone. A query that has left the queue is skipped.
pub(super) fn make_inputs(arrivals: Receiver<Weak<Waiting>>) {
    for waiting in arrivals.iter().filter_map(|waiting| waiting.upgrade()) {
        let mut progress = lock(&waiting.input);
        if matches!(*progress, Progress::Untouched) {
            let input = catch_unwind(AssertUnwindSafe(|| waiting.retriever.input(&waiting.query)));
            *progress = input.ok().flatten().map_or(Progress::Closed, Progress::Made);
        }
    }
}
