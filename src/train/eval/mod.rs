//! Ranking the right items of a log or of pairs against the whole catalogue, with any model.

mod baselines;
mod blending;
#[cfg(feature = "checkpoints")]
mod bm25;
mod cases;
mod log;
mod metrics;
#[cfg(feature = "checkpoints")]
mod pairs;
mod period;
mod ranker;
mod report;
mod table;
mod unconstrained;
mod validation;

pub(super) use blending::choose_blend;
use metrics::Cutoffs;
pub use metrics::{Metrics, MetricsAt};
use ranker::Ranker;
pub use report::{
    Baselines, ColdStart, Measurement, NewProducts, NextVisit, Period, Report, Subset,
    Unconstrained, VisitBaselines,
};
use serde::Serialize;
#[cfg(feature = "checkpoints")]
pub(super) use validation::validate_on;
pub(super) use validation::{spread, validate};

use super::{Dataset, Interactions};
use crate::{
    Error, ExactSearch,
    error::within,
    models::Recommender,
    retrieve::{MAX_QUERY_BEAM, MAX_TOP_K, Retriever, Search},
    train::error::require,
};

/// The largest cut-off of [`Metrics`], and so the least length of a ranking.
const TOP_K: usize = 10;
const MAX_CUTOFFS: usize = 20;

/// Which of each user's items is held out as the target of an evaluation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Split {
    /// The user's last item.
    #[default]
    Test,
    /// The user's second-to-last item. Use this split to choose settings.
    Validation,
}

/// Measures any model on a log, a test file or pairs. `docs/evaluation.md` defines the figures.
///
/// ```no_run
/// use burn_static::train::{Evaluation, Interactions};
/// use burn_static::{Backend, retrieve::Retriever};
///
/// let retriever = Retriever::open("model", None, &Backend::default().device()?)?;
/// let log = Interactions::read("sequences.txt")?;
/// let found = Evaluation::new().at([20, 50]).measure(&retriever, &log, |_, _| ())?;
/// println!("{:?} by item, {:?} by ID", found.by_item.recall(50), found.by_id.recall(50));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Evaluation {
    beam: Option<usize>,
    search: Option<Search>,
    budget: Option<usize>,
    cutoffs: Cutoffs,
    split: Split,
    exclude_seen: bool,
    cold_start: bool,
    since: Option<String>,
    until: Option<String>,
}

impl Evaluation {
    /// Creates an evaluation of the test split, at the model's default beam width, with seen items
    /// allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the beam width. It must be at least 10 and at least the largest [cut-off](Self::at),
    /// and at most 1,024.
    pub fn beam(self, beam: usize) -> Self {
        Self { beam: Some(beam), ..self }
    }

    /// Sets up to 20 cut-offs, each from 1 to 1,024, to measure in addition to the fixed cut-offs
    /// of [`Metrics`]. The default beam width grows to the largest cut-off.
    pub fn at(self, cutoffs: impl IntoIterator<Item = usize>) -> Self {
        Self { cutoffs: Cutoffs(cutoffs.into_iter().collect()), ..self }
    }

    /// Sets the kind of constrained search, overriding the retriever's default. The unconstrained
    /// comparison always uses beam search.
    pub fn search(self, search: Search) -> Self {
        Self { search: Some(search), ..self }
    }

    /// Sets the [budget](ExactSearch::budget) of an exact search, overriding the retriever's
    /// budget.
    pub fn budget(self, budget: usize) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Sets the split of a log. Pairs and the rows of a test file are measured as they were read.
    pub fn split(self, split: Split) -> Self {
        Self { split, ..self }
    }

    /// Measures the period of a log that starts on `day`, such as `2011-10-01`, instead of a split.
    /// Both the next item and the next visit are predicted. A model that was trained on any day
    /// from `day` on is refused.
    pub fn since(self, day: impl Into<String>) -> Self {
        Self { since: Some(day.into()), ..self }
    }

    /// Ends the measured period before `day`. By default the period lasts until the end of the log.
    pub fn until(self, day: impl Into<String>) -> Self {
        Self { until: Some(day.into()), ..self }
    }

    /// Sets whether to leave a user's earlier items, up to the latest 10,000, out of every ranking.
    pub fn exclude_seen(self, exclude_seen: bool) -> Self {
        Self { exclude_seen, ..self }
    }

    /// Sets whether to add [`ColdStart`], for the items that a [`Recommender`] was not trained on.
    pub fn cold_start(self, cold_start: bool) -> Self {
        Self { cold_start, ..self }
    }

    /// Measures the retriever's model on the retriever's index. `progress` is called with the
    /// number of searches done and the total.
    ///
    /// An item that the retriever blocks is left out of the model's constrained rankings, but not
    /// out of the unconstrained rankings or the baselines.
    pub fn measure<'a>(
        &self,
        retriever: &Retriever,
        data: impl Into<Dataset<'a>>,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Measurement, Error> {
        self.check()?;
        let mut retriever =
            retriever.with_search(self.search.unwrap_or(retriever.default_search()));
        if let Some(budget) = self.budget {
            retriever = retriever.with_budget(budget);
        }
        let ranker = Ranker::new(&retriever, &self.cutoffs, self.beam);
        match data.into() {
            Dataset::Log(log) => self.measure_log(log, ranker, &mut progress),
            #[cfg(feature = "checkpoints")]
            Dataset::Pairs(pairs) => self.measure_pairs(pairs, ranker, &mut progress),
        }
    }

    /// Measures a recommender on a log, using the index that the recommender is set up for. This is
    /// a shorter form of [`measure`](Self::measure) that keeps only the five [`Metrics`] by item:
    /// items that share an ID each take a place in the ranking, in catalogue order.
    pub fn run(
        &self,
        model: &Recommender,
        interactions: &Interactions,
        progress: impl FnMut(usize, usize),
    ) -> Result<Report, Error> {
        let is_log = !interactions.is_test_file;
        require(is_log, "the data of `run`", "a log", "a test file: use `measure`")?;
        require(self.since.is_none(), "the data of `run`", "a split", "a period: use `measure`")?;
        let found = self.measure(&retriever_of(model)?, interactions, progress)?;
        Ok(Report::of(found).expect("a recommender on a log has every figure of a report"))
    }

    fn check(&self) -> Result<(), Error> {
        let has_start = self.until.is_none() || self.since.is_some();
        require(has_start, "the start of the period", "given with its end", "none")?;
        within("the number of cut-offs", self.cutoffs.0.len(), 0, MAX_CUTOFFS)?;
        for &cutoff in &self.cutoffs.0 {
            within("a cut-off", cutoff, 1, MAX_TOP_K)?;
        }
        if let Some(beam) = self.beam {
            let depth = self.cutoffs.depth();
            let name =
                if depth > TOP_K { "for these cut-offs, the beam width" } else { "the beam width" };
            within(name, beam, depth, MAX_QUERY_BEAM)?;
        }
        self.budget.map_or(Ok(()), |rows| within("the budget", rows, 1, ExactSearch::MAX_BUDGET))
    }
}

fn retriever_of(model: &Recommender) -> Result<Retriever, Error> {
    Retriever::new(model.clone(), model.index(), &model.device())
}

/// Adds up the searches that are done, and tells `progress`.
fn counter(total: usize, progress: &mut dyn FnMut(usize, usize)) -> impl FnMut(usize) {
    let mut done = 0;
    move |searches| {
        done += searches;
        progress(done, total);
    }
}
