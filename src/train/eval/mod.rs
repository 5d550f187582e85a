//! Ranking each user's held-out item against the whole catalogue.

mod baselines;
mod cases;
#[cfg(feature = "t5")]
mod pairs;
mod report;
mod unconstrained;

use cases::{Case, Cases};
pub use report::{Baselines, ColdStart, Metrics, Report, Unconstrained};
use serde::Serialize;

use super::{Interactions, TrainError};
use crate::{
    BeamSearch, DeviceIndex, ExactSearch, Filter, PackedMask, Rules, Scoring,
    models::{History, Recommender},
    retrieve::{Effort, MAX_QUERY_BEAM, Search, Settings},
};

/// The length of a ranking.
const TOP_K: usize = 10;
/// Training validates on so many users at this beam width, to keep that a small part of an epoch.
const VALIDATION_USERS: usize = 5000;
const VALIDATION_BEAM: usize = 20;

/// Which of each user's items is to be found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Split {
    /// The last.
    #[default]
    Test,
    /// The one before the last. Choose settings on this one.
    Validation,
}

/// Measures a [`Recommender`] on the index that it is set up for.
///
/// A ranking is of items, not IDs: items that share an ID each take a place, in catalogue order.
#[derive(Clone, Debug)]
#[must_use]
pub struct Evaluation {
    beam: usize,
    search: Search,
    budget: usize,
    split: Split,
    exclude_seen: bool,
    cold_start: bool,
}

impl Default for Evaluation {
    fn default() -> Self {
        let (beam, split) = (Recommender::DEFAULT_BEAM, Split::default());
        let (search, budget) = (Search::Beam, ExactSearch::DEFAULT_BUDGET);
        Self { beam, search, budget, split, exclude_seen: false, cold_start: false }
    }
}

impl Evaluation {
    /// The test split at the model's default beam width, with seen items allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the beam width, from 10 to 1,000.
    pub fn beam(self, beam: usize) -> Self {
        Self { beam, ..self }
    }

    /// Sets how items are found under the constraint. Without it, the search is always by beam.
    pub fn search(self, search: Search) -> Self {
        Self { search, ..self }
    }

    /// Sets the [budget](ExactSearch::budget) of an exact search.
    pub fn budget(self, budget: usize) -> Self {
        Self { budget, ..self }
    }

    /// Sets the split.
    pub fn split(self, split: Split) -> Self {
        Self { split, ..self }
    }

    /// Sets whether to leave a user's earlier items, up to the latest 10,000, out of every ranking.
    pub fn exclude_seen(self, exclude_seen: bool) -> Self {
        Self { exclude_seen, ..self }
    }

    /// Sets whether to add [`Report::cold_start`], for the items that the model was not trained on.
    pub fn cold_start(self, cold_start: bool) -> Self {
        Self { cold_start, ..self }
    }

    /// Runs it. `progress` is given the searches that are done, and the number of all.
    pub fn run(
        &self,
        model: &Recommender,
        interactions: &Interactions,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Report, TrainError> {
        let (Self { beam, search, split, exclude_seen, .. }, index) = (self.clone(), model.index());
        let expected = format_args!("from {TOP_K} to {MAX_QUERY_BEAM}");
        TrainError::check(
            (TOP_K..=MAX_QUERY_BEAM).contains(&beam),
            "the beam width",
            expected,
            beam,
        )?;
        interactions.check_overlap(index)?;
        let cases = Cases::new(interactions, index, split, exclude_seen);
        if cases.all.is_empty() {
            return Err(TrainError::NoTargets);
        }
        let new = self.cold_start.then(|| model.new_items());
        let is_cold = |case: &&Case| {
            new.as_ref().zip(case.target).is_some_and(|(new, item)| new.get(item as usize))
        };
        let cold: Vec<_> = cases.all.iter().filter(is_cold).copied().collect();
        if self.cold_start && cold.is_empty() {
            return Err(TrainError::NoNewItems);
        }

        let (mut done, total) = (0, 2 * cases.all.len() + 3 * cold.len());
        let advance = &mut |searches| {
            done += searches;
            progress(done, total);
        };
        let mut ranker = Ranker::new(model, &cases, beam, advance)?;
        if search == Search::Exact {
            let exact = ExactSearch::new(TOP_K).scoring(Scoring::Allowed).budget(self.budget);
            ranker.settings = Settings::Exact(exact);
        }
        let metrics = ranker.constrained(&cases.all, None)?;
        Ok(Report {
            split,
            users: cases.all.len(),
            beam,
            search,
            exclude_seen,
            model: metrics,
            effort: ranker.effort,
            unconstrained: ranker.unconstrained(&cases.all)?,
            baselines: baselines::counted(&cases, index.items().len()),
            unknown: interactions.unknown_items(index),
            cold_start: new.map(|new| ranker.cold_start(&cold, &new)).transpose()?,
        })
    }
}

/// The figure by which training chooses its best epoch.
pub(super) fn validate(
    model: &Recommender,
    interactions: &Interactions,
) -> Result<Metrics, TrainError> {
    let cases = Cases::new(interactions, model.index(), Split::Validation, false);
    let (all, wanted) = (cases.all.len(), cases.all.len().min(VALIDATION_USERS));
    let chosen: Vec<_> = (0..wanted).map(|at| cases.all[at * all / wanted]).collect();
    Ranker::new(model, &cases, VALIDATION_BEAM, &mut |_| ())?.constrained(&chosen, None)
}

struct Ranker<'a> {
    model: &'a Recommender,
    index: DeviceIndex,
    cases: &'a Cases<'a>,
    beam: usize,
    settings: Settings,
    /// Of the constrained searches so far.
    effort: Effort,
    advance: &'a mut dyn FnMut(usize),
}

impl<'a> Ranker<'a> {
    fn new(
        model: &'a Recommender,
        cases: &'a Cases<'a>,
        beam: usize,
        advance: &'a mut dyn FnMut(usize),
    ) -> Result<Self, TrainError> {
        let index = model.index().to_device(&model.device())?;
        let settings = Settings::Beam(BeamSearch::new(beam).scoring(Scoring::Allowed));
        Ok(Self { model, index, cases, beam, settings, effort: Effort::default(), advance })
    }

    fn constrained(
        &mut self,
        chosen: &[Case<'a>],
        filter: Option<&Filter>,
    ) -> Result<Metrics, TrainError> {
        let base = filter.map_or_else(Rules::new, |filter| Rules::new().filter(filter));
        let mut ranks = Vec::with_capacity(chosen.len());
        for batch in chosen.chunks(self.batch_size()) {
            let rules: Vec<_> =
                batch.iter().map(|case| base.clone().exclude(self.cases.excluded(case))).collect();
            let histories = self.histories(batch);
            let results = self.settings.rank(TOP_K, self.model, &histories, &self.index, &rules)?;
            for (case, ranking) in batch.iter().zip(results) {
                let ranking = ranking?;
                self.effort.add(&ranking, TOP_K);
                let items = ranking.hits.iter().flat_map(|hit| hit.items());
                ranks.push(self.cases.rank(case, items.copied().map(Some)));
            }
            (self.advance)(batch.len());
        }
        Ok(Metrics::of(ranks))
    }

    fn unconstrained(&mut self, chosen: &[Case<'a>]) -> Result<Unconstrained, TrainError> {
        let (index, mut ranks, mut ids, mut invalid) = (self.model.index(), Vec::new(), 0, 0);
        for batch in chosen.chunks(self.batch_size()) {
            let found =
                unconstrained::search(self.model, &self.index, &self.histories(batch), self.beam)?;
            for (case, ends) in batch.iter().zip(found) {
                ids += ends.len().min(TOP_K);
                invalid += ends.iter().take(TOP_K).filter(|end| end.is_none()).count();
                let items = ends.iter().flat_map(|&end| match end {
                    Some(node) => index.items_at(node).iter().copied().map(Some).collect(),
                    None => vec![None],
                });
                ranks.push(self.cases.rank(case, items));
            }
            (self.advance)(batch.len());
        }
        let invalid_share = invalid as f64 / ids.max(1) as f64;
        Ok(Unconstrained { metrics: Metrics::of(ranks), invalid_share })
    }

    fn cold_start(
        &mut self,
        chosen: &[Case<'a>],
        new: &PackedMask,
    ) -> Result<ColdStart, TrainError> {
        let (filter, pool) =
            (self.index.filter(new)?, Vec::from_iter(new.ones().map(|item| item as u32)));
        Ok(ColdStart {
            new_items: pool.len(),
            users: chosen.len(),
            unconstrained: self.unconstrained(chosen)?,
            whole_catalog: self.constrained(chosen, None)?,
            filtered: self.constrained(chosen, Some(&filter))?,
            random: baselines::random(self.cases, chosen, &pool),
        })
    }

    fn histories(&self, batch: &[Case]) -> Vec<History> {
        batch.iter().map(|case| self.cases.history(case, self.model)).collect()
    }

    fn batch_size(&self) -> usize {
        (self.model.rows_per_search() / self.beam).max(1)
    }
}
