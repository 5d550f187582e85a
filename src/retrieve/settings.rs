//! The search that a query asks for.

use super::{Query, QueryError, Search, Servable};
use crate::{
    BeamSearch, DeviceIndex, ExactSearch, Index, Model, Ranking, Rules, search::SearchError,
};

/// The most queries in one search. It also bounds the filters that are alive at once.
pub(super) const MAX_BATCH: usize = 256;

/// For the queries that do not say.
#[derive(Clone, Copy, Debug)]
pub(super) struct Defaults {
    pub search: Search,
    pub budget: usize,
}

impl Default for Defaults {
    fn default() -> Self {
        Self { search: Search::Beam, budget: ExactSearch::DEFAULT_BUDGET }
    }
}

/// Queries with equal settings can share a search.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Settings {
    /// A larger `top_k` only makes this go on for longer, so the batch's largest will do.
    Beam(BeamSearch),
    /// Each query brings its own seed.
    Sampling(BeamSearch),
    Exact(ExactSearch),
}

/// A query's settings, and the most queries that may share them in one search.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    pub settings: Settings,
    pub batch: usize,
    /// The most beams that a query has at one level.
    width: usize,
    /// The prefixes that it may add to those of its beams.
    budget: usize,
}

impl Plan {
    /// `query` has passed its own check.
    pub fn of(
        query: &Query,
        model: &impl Servable,
        defaults: Defaults,
    ) -> Result<Self, QueryError> {
        let beam = query.beam.unwrap_or(model.default_beam().max(query.wanted()));
        let mut search = model.search(beam);
        if let Some(exponent) = query.length_penalty {
            search = search.length_penalty(exponent);
        }
        if query.sampling_field().is_some() {
            search = search.sampling(0, query.temperature.unwrap_or(1.0));
        }
        let (settings, batch, width, budget) = match query.search.unwrap_or(defaults.search) {
            Search::Exact if search.is_sampling() => {
                let reason = r#"sampling does not go with exact search: give "search": "beam""#;
                return Err(QueryError::invalid(
                    query.sampling_field().unwrap_or("search"),
                    reason,
                ));
            }
            Search::Exact => {
                let budget = query.budget.unwrap_or(defaults.budget);
                let budget = budget.min(model.max_tree_rows()).max(1);
                let exact = search.exact(query.wanted()).budget(budget).max_rows(model.max_rows());
                let by_rows = model.max_rows() / exact.first_width();
                (
                    Settings::Exact(exact),
                    by_rows.min(model.max_tree_rows() / budget),
                    query.wanted(),
                    budget,
                )
            }
            Search::Beam => {
                let widest = query.widths.iter().flatten().copied().fold(beam, usize::max);
                (Settings::for_beam(search, query)?, model.max_rows() / widest, widest, 0)
            }
        };
        Ok(Self {
            settings,
            batch: batch.min(model.max_queries()).clamp(1, MAX_BATCH),
            width,
            budget,
        })
    }

    /// The most prefixes that the model computes for one query.
    pub fn prefixes(&self, index: &Index) -> usize {
        let levels = index.levels();
        let at_most = |width: usize| {
            levels[..levels.len() - 1].iter().map(|it| it.len().min(width)).sum::<usize>()
        };
        1 + (self.budget + at_most(self.width)).min(at_most(usize::MAX))
    }
}

impl Settings {
    fn for_beam(mut search: BeamSearch, query: &Query) -> Result<Self, QueryError> {
        if query.budget.is_some() {
            let reason = r#"is for exact search: give "search": "exact""#;
            return Err(QueryError::invalid("budget", reason));
        }
        if let Some((field, setting)) = query.boost_field().zip(search.against_boosts()) {
            return Err(QueryError::invalid(field, format!("does not go with {setting}")));
        }
        if let Some(widths) = query.widths.clone().filter(|widths| !widths.is_empty()) {
            search = search.widths(widths);
        }
        Ok(match search.is_sampling() {
            true => Self::Sampling(search.top_k(query.wanted())),
            false => Self::Beam(search),
        })
    }

    /// `top_k` is the most hits that one of the queries wants.
    pub fn rank<Q>(
        &self,
        top_k: usize,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Result<Ranking, SearchError>>, SearchError> {
        match self {
            Self::Beam(search) => search.clone().top_k(top_k).rank(model, queries, index, rules),
            Self::Sampling(search) => search.rank(model, queries, index, rules),
            Self::Exact(search) => search.rank(model, queries, index, rules),
        }
    }
}

impl Query {
    /// The field that asks for sampling, if one does.
    pub(super) fn sampling_field(&self) -> Option<&'static str> {
        self.seed.map(|_| "seed").or(self.temperature.map(|_| "temperature"))
    }

    fn boost_field(&self) -> Option<&'static str> {
        self.boosted().next().map(|_| "boost").or(self.boost_by.as_ref().map(|_| "boost_by"))
    }
}
