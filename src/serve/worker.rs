//! The model's threads.
//!
//! A worker runs one batch at a time. Whenever that search pauses, the same thread runs a batch of
//! much cheaper queries, if any are waiting. So they overtake the search without competing with it
//! for cores or the device.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use burn::tensor::Device;

use super::{
    app::App,
    queue::Job,
    waiting::{Answered, GRACE, Outcome, Waiting},
};
use crate::{
    Ranking,
    catalog::Value,
    device::sizes::is_gpu,
    lock::lock,
    retrieve::{self, Client, Effort, Failure, Fault, QueryError},
    search::watch::Watcher,
};

/// After it is overtaken, a search runs undisturbed for its waiting time divided by this, so that
/// it ends however many cheap queries come.
const OWN_TIME_ONE_IN: u32 = 4;
/// Nothing overtakes a search that has less time left than this, since it would then miss its
/// deadline by far.
const LAST_STRETCH: Duration = Duration::from_secs(1);

/// Answers batch after batch, until the queue is closed.
pub(super) fn work(app: &Arc<App>) {
    while let Some(jobs) = app.queue.take() {
        run(app, jobs, false);
    }
}

/// The batches that workers have, paused or not.
#[derive(Default)]
pub(super) struct Running(Mutex<Vec<Arc<Turn>>>);

impl Running {
    pub fn queries(&self) -> usize {
        lock(&self.0).iter().map(|turn| turn.queries).sum()
    }

    /// Whether the model does not come back from its calls.
    pub fn is_stuck(&self) -> bool {
        let latest = lock(&self.0).iter().map(|turn| turn.deadline).max();
        latest.is_some_and(|deadline| Instant::now() > deadline + GRACE)
    }
}

/// One batch while it runs.
struct Turn {
    queries: usize,
    /// The estimated rows of the batch's cheapest query.
    rows: usize,
    /// The latest deadline of the batch's queries.
    deadline: Instant,
    may_be_passed_from: Mutex<Instant>,
}

/// One query's watcher.
struct Ticket {
    app: Arc<App>,
    turn: Arc<Turn>,
    waiting: Arc<Waiting>,
}

impl Watcher for Ticket {
    fn is_over(&self) -> bool {
        self.waiting.is_over()
    }

    fn is_late(&self) -> bool {
        self.waiting.arrived.elapsed() > self.waiting.timeout / 2
    }

    fn pause(&self) {
        let start = Instant::now();
        if start < *lock(&self.turn.may_be_passed_from) || start + LAST_STRETCH > self.turn.deadline
        {
            return;
        }
        if let Some(jobs) = self.app.queue.take_cheaper(self.turn.rows) {
            run(&self.app, jobs, true);
            *lock(&self.turn.may_be_passed_from) =
                Instant::now() + start.elapsed() / OWN_TIME_ONE_IN;
        }
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}

fn run(app: &Arc<App>, jobs: Vec<Job>, is_passing: bool) {
    let (start, metrics) = (Instant::now(), &app.metrics);
    let waiting = || jobs.iter().map(|job| &job.waiting);
    metrics.batch_size.observe(jobs.len() as f64);
    waiting().for_each(|it| metrics.queue_wait.observe((start - it.arrived).as_secs_f64()));
    let turn = Arc::new(Turn {
        queries: jobs.len(),
        rows: waiting().map(|it| it.estimate.rows).min().unwrap_or(0),
        deadline: waiting().map(|it| it.deadline()).max().unwrap_or(start),
        may_be_passed_from: Mutex::new(start),
    });
    lock(&app.running.0).push(turn.clone());
    search(app, &turn, jobs, is_passing);
    lock(&app.running.0).retain(|other| !Arc::ptr_eq(other, &turn));
    metrics.batch_duration.observe(start.elapsed().as_secs_f64());
}

/// Replies to each of `jobs`, which have one retriever, as soon as it is done.
fn search(app: &Arc<App>, turn: &Arc<Turn>, jobs: Vec<Job>, is_passing: bool) {
    let all = Vec::from_iter(jobs.iter().map(|job| job.waiting.clone()));
    let mut unanswered = Vec::from_iter(jobs.into_iter().map(Some));
    let mut searched = Vec::with_capacity(all.len());
    for waiting in &all {
        let watcher =
            Arc::new(Ticket { app: app.clone(), turn: turn.clone(), waiting: waiting.clone() });
        let client = Some(Client { watcher, request: waiting.request.number });
        searched.push(retrieve::Job { query: &waiting.query, input: waiting.take(), client });
    }
    let mut finish = |place: usize, result: Result<Ranking, Failure>| {
        let outcome = match result {
            Ok(ranking) => answer(&all[place], &ranking),
            Err(Failure::NoRoom) => {
                return unanswered[place]
                    .take()
                    .into_iter()
                    .for_each(|job| app.queue.put_back(job));
            }
            Err(failure) => Err(failure.explain(&all[place].query)),
        };
        if let Some(job) = unanswered[place].take() {
            reply(app, job, outcome);
        }
    };
    // Burn reports a bad shape or index by panicking. That fails only the query that causes it.
    _ = catch_unwind(AssertUnwindSafe(|| {
        all[0].retriever.search(searched, !is_passing, &mut finish)
    }));
    for job in unanswered.into_iter().flatten() {
        match all.len() {
            1 => reply(app, job, Err(QueryError::failed("the model panicked"))),
            _ => search(app, turn, vec![job], is_passing),
        }
    }
}

fn reply(app: &App, job: Job, outcome: Outcome) {
    if outcome.as_ref().is_err_and(|error| error.fault == Fault::Model)
        && let Some(cause) = loss_of(job.waiting.retriever.device_index().device())
    {
        tracing::error!(cause, "the device is lost");
        _ = app.device_lost.set(cause);
        app.stop.send_replace(true);
    }
    _ = job.reply.send(outcome);
}

/// Makes the answer only once its memory is reserved: attributes can be long.
fn answer(Waiting { query, retriever, request, .. }: &Waiting, ranking: &Ranking) -> Outcome {
    /// A hit's fields and its map, and each attribute's place in that.
    const HIT_BYTES: usize = 1024;
    const ATTRIBUTE_BYTES: usize = 128;
    /// A text is in the answer and in the response, where it may be escaped twice.
    const COPIES: usize = 6;

    let (items, mut bytes) = (retriever.index().items(), 0);
    let found =
        ranking.hits.iter().flat_map(|hit| hit.items().iter().map(move |&item| (hit, item)));
    for (hit, item) in found.take(query.wanted()) {
        let mut text = items.name(item).map_or(0, |name| name.len()) + size_of_val(hit.codes());
        for (name, value) in items.attributes(item) {
            bytes += ATTRIBUTE_BYTES;
            text += name.len() + if let Value::Text(value) = value { value.len() } else { 0 };
        }
        bytes += HIT_BYTES + COPIES * text;
    }
    request.hold(bytes, "top_k")?;
    let mut effort = Effort::default();
    effort.add(ranking, query.wanted());
    let history = query.history.as_deref().unwrap_or_default();
    let answer = retriever.answer(query, ranking);
    let unknown_history_items = match answer.unknown_items.is_empty() {
        true => 0,
        false => history.iter().filter(|item| !retriever.knows(item)).count(),
    };
    Ok(Answered { answer, effort, history_items: history.len(), unknown_history_items })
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
