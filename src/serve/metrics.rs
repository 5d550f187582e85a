//! What `/metrics` reports.

use std::time::Duration;

use axum::http::StatusCode;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
        info::Info,
    },
    registry::Registry,
};

use super::{app::App, waiting::Answered};

type Labels<const N: usize> = [(&'static str, String); N];

pub(super) struct Metrics {
    requests: Family<Labels<2>, Counter>,
    request_duration: Family<Labels<1>, Histogram>,
    queries: Family<[(&'static str, &'static str); 1], Counter>,
    proven_queries: Counter,
    empty_answers: Counter,
    history_items: Counter,
    unknown_history_items: Counter,
    model_rows: Counter,
    model_calls: Counter,
    pub queue_wait: Histogram,
    pub batch_size: Histogram,
    pub batch_duration: Histogram,
}

/// From 0.25 ms to about a minute.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.000_25, 2.0, 19))
}

impl Metrics {
    pub fn new() -> Self {
        let metrics = Self {
            requests: Family::default(),
            request_duration: Family::new_with_constructor(durations),
            queries: Family::default(),
            proven_queries: Counter::default(),
            empty_answers: Counter::default(),
            history_items: Counter::default(),
            unknown_history_items: Counter::default(),
            model_rows: Counter::default(),
            model_calls: Counter::default(),
            queue_wait: durations(),
            batch_size: Histogram::new(exponential_buckets(1.0, 2.0, 9)),
            batch_duration: durations(),
        };
        // A series that starts at 0 shows its first increase.
        for outcome in ["answered", "invalid", "failed", "timed_out", "refused", "abandoned"] {
            metrics.count_queries(outcome, 0);
        }
        metrics
    }

    /// `route` must be a pattern and not a path, or clients could add series without end.
    pub fn count_request(&self, route: &str, status: StatusCode, took: Duration) {
        let route = ("route", route.to_owned());
        self.requests.get_or_create(&[route.clone(), ("status", status.as_str().into())]).inc();
        // Quick refusals would make an overloaded server look fast.
        if status.is_success() {
            self.request_duration.get_or_create(&[route]).observe(took.as_secs_f64());
        }
    }

    pub fn count_queries(&self, outcome: &'static str, count: usize) {
        self.queries.get_or_create(&[("outcome", outcome)]).inc_by(count as u64);
    }

    pub fn count_answer(&self, answered: &Answered) {
        let Answered { answer, effort, history_items, unknown_history_items } = answered;
        self.count_queries("answered", 1);
        self.empty_answers.inc_by(answer.hits.is_empty().into());
        self.history_items.inc_by(*history_items as u64);
        self.unknown_history_items.inc_by(*unknown_history_items as u64);
        self.proven_queries.inc_by(effort.proven_queries as u64);
        self.model_rows.inc_by(effort.rows as u64);
        self.model_calls.inc_by(effort.calls as u64);
    }

    /// The Prometheus text format.
    pub fn encode(&self, app: &App) -> String {
        let live = app.live.current();
        let mut registry = Registry::with_prefix("burn_static");
        registry.register("requests", "Requests by route and status", self.requests.clone());
        for (name, help, counter) in [
            ("proven_queries", "Answered queries whose hits are all proven", &self.proven_queries),
            ("empty_answers", "Answers without a hit", &self.empty_answers),
            (
                "unknown_history_items",
                "History items that were skipped",
                &self.unknown_history_items,
            ),
            ("history_items", "Items in the histories of answered queries", &self.history_items),
            ("model_rows", "Rows that answered queries asked of the model", &self.model_rows),
            ("model_calls", "Calls of the model, once for each query in them", &self.model_calls),
        ] {
            registry.register(name, help, counter.clone());
        }
        // Read after those, so that no scrape has more proven queries than answered ones.
        registry.register("queries", "Queries by outcome", self.queries.clone());
        let help = "Time to answer a successful request";
        registry.register("request_duration_seconds", help, self.request_duration.clone());
        for (name, help, histogram) in [
            ("queue_wait_seconds", "Time that a query waited for the model", &self.queue_wait),
            ("batch_size", "Queries in a batch", &self.batch_size),
            (
                "batch_duration_seconds",
                "Time that the model took for a batch",
                &self.batch_duration,
            ),
        ] {
            registry.register(name, help, histogram.clone());
        }

        let index = live.retriever.index();
        let age = live.model_made.elapsed().unwrap_or_default().as_secs() as usize;
        for (name, help, value) in [
            ("queue_length", "Queries that wait for the model", app.queue.waiting()),
            ("running_queries", "Queries that the model has", app.running.queries()),
            ("memory_budget_bytes", "The memory budget", app.memory.total),
            (
                "memory_reserved_bytes",
                "What searches and requests have reserved of it",
                app.memory.searches.reserved() + app.memory.requests.reserved(),
            ),
            ("model_age_seconds", "Time since the model's weights were written", age),
            ("index_items", "Items in the index", index.items().len()),
            ("blocked_items", "Names on the list of blocked items", live.blocked.len()),
            ("stale_files", "Files that could not be taken", live.problems().count()),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        for (name, help, swaps) in [
            ("index_swaps", "New indexes taken since the start", live.index_swaps),
            ("model_swaps", "New models taken since the start", live.model_swaps),
        ] {
            registry.register(name, help, ConstCounter::new(swaps));
        }
        let version = live.retriever.model_version().to_owned();
        registry.register("model", "The model in use", Info::new([("version", version)]));
        registry.register("index", "The index in use", Info::new([("version", index.version())]));

        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = prometheus_text::encode(&mut text, &registry);
        text
    }
}
