//! The search that a query asks for.

use super::{Next, Query, QueryError, Search, Servable, servable::Load};
use crate::{BeamSearch, DeviceIndex, Error, ExactSearch, Index, Model, Ranking, Rules};

/// The most queries in one search. It also bounds the filters that are alive at once.
pub(super) const MAX_BATCH: usize = 256;

/// The hits that an exact search asks for per place of a list with caps or quotas. Fewer would
/// nearly always need a second search, and each extra hit costs rows.
const HITS_PER_PLACE: usize = 2;

/// The settings for queries that do not give their own.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Defaults {
    pub search: Search,
    /// `None` leaves it to the search.
    pub budget: Option<usize>,
    pub ceilings: Ceilings,
}

/// The most that a query may ask for. A default that is higher is lowered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ceilings {
    /// The limit on `beam`, `widths` and `top_k`.
    pub beam: usize,
    pub budget: usize,
}

impl Default for Ceilings {
    fn default() -> Self {
        Self { beam: usize::MAX, budget: usize::MAX }
    }
}

impl Ceilings {
    fn check(self, query: &Query) -> Result<(), QueryError> {
        let asked = [
            ("beam", query.beam, self.beam),
            ("top_k", query.top_k, self.beam),
            ("widths", query.widths.iter().flatten().copied().max(), self.beam),
            ("budget", query.budget, self.budget),
        ];
        for (field, got, ceiling) in asked {
            if let Some(got) = got.filter(|&got| got > ceiling) {
                let reason = format!("must be at most {ceiling} on this server, got {got}");
                return Err(QueryError::invalid(field, reason));
            }
        }
        Ok(())
    }
}

/// Queries with equal settings can share a search.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Settings {
    /// A larger `top_k` only makes this search run longer, so the batch's largest serves all its
    /// queries.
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
    pub width: usize,
    /// The prefixes that an exact search may add to those of its beams. 0 for a beam search.
    budget: usize,
}

impl Plan {
    /// Plans the search of a `query` that has passed `Query::check`.
    pub fn of(
        query: &Query,
        model: &impl Servable,
        defaults: Defaults,
    ) -> Result<Self, QueryError> {
        defaults.ceilings.check(query)?;
        if query.next == Some(Next::Visit) && !model.predicts_visits() {
            let reason = "this model predicts no visits: train a recommender on a log with dates";
            return Err(QueryError::invalid("next", reason));
        }
        let default_beam = model.default_beam().min(defaults.ceilings.beam);
        let beam = query.beam.unwrap_or(default_beam.max(query.wanted()));
        let mut search = model.search(beam);
        if let Some(exponent) = query.length_penalty {
            search = search.length_penalty(exponent);
        }
        if query.sampling_field().is_some() {
            search = search.sampling(0, query.temperature.unwrap_or(1.0));
        }
        let is_for_beams = query.beam.is_some() || query.widths.is_some() || search.is_sampling();
        let exact_hits = query.wanted() * if query.selects() { HITS_PER_PLACE } else { 1 };
        let exact_budget = match query.search.unwrap_or(defaults.search) {
            Search::Exact => Some(ExactSearch::DEFAULT_BUDGET),
            Search::Auto if !is_for_beams => model.default_budget(exact_hits),
            Search::Auto | Search::Beam => None,
        };
        let (settings, batch, width, budget) = match exact_budget {
            Some(_) if search.is_sampling() => {
                let reason = r#"sampling does not go with exact search: give "search": "beam""#;
                return Err(QueryError::invalid(
                    query.sampling_field().unwrap_or("search"),
                    reason,
                ));
            }
            Some(usual) => {
                let budget = query.budget.or(defaults.budget).unwrap_or(usual);
                let budget = budget.min(defaults.ceilings.budget).min(model.max_tree_rows()).max(1);
                let exact = search.exact(exact_hits).budget(budget).max_rows(model.max_rows());
                let by_rows = model.max_rows() / exact.first_width();
                (
                    Settings::Exact(exact),
                    by_rows.min(model.max_tree_rows() / budget),
                    exact_hits,
                    budget,
                )
            }
            None => {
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

    /// The hits that a search should find for `query`. A beam's spare hits cost next to nothing.
    pub fn hits_for(&self, query: &Query) -> usize {
        match &self.settings {
            Settings::Beam(_) if !query.selects() => query.wanted(),
            Settings::Beam(search) | Settings::Sampling(search) => search.hits(),
            Settings::Exact(_) => self.width,
        }
    }

    /// The most prefixes that the model computes for one query.
    pub fn prefixes(&self, index: &Index) -> usize {
        let levels = index.levels();
        let at_most = |width: usize| {
            levels[..levels.len() - 1].iter().map(|it| it.len().min(width)).sum::<usize>()
        };
        1 + (self.budget + at_most(self.width)).min(at_most(usize::MAX))
    }

    #[cfg(feature = "train")]
    pub fn search(&self) -> Search {
        if self.budget > 0 { Search::Exact } else { Search::Beam }
    }

    /// What a search of so many `queries` asks of the model.
    pub fn load(&self, queries: usize, index: &Index) -> Load {
        let prefixes = self.prefixes(index);
        let rows = match &self.settings {
            Settings::Exact(search) => search.widest().max(queries * self.width),
            _ => queries * self.width,
        };
        Load { prefixes, rows: rows.min(queries * prefixes) }
    }

    /// The most memory that the search itself takes for one query, beside the model's.
    pub fn bookkeeping_bytes(&self, index: &Index) -> usize {
        /// A prefix, a candidate or a hit, with room for its vector to grow.
        const ENTRY_BYTES: usize = 96;

        let (mut candidates, mut open) = (0, 0);
        for level in index.levels() {
            let rows = self.width.max(self.budget);
            candidates = candidates.max(level.len().min(rows * level.max_branch as usize));
            if self.budget > 0 {
                open += level.len().min(2 * (self.budget + self.width));
            }
        }
        // An exact search keeps only a number for most of its candidates.
        let candidate_bytes = if self.budget > 0 { 16 } else { ENTRY_BYTES };
        (self.prefixes(index) + open) * ENTRY_BYTES + candidates * candidate_bytes
    }

    /// This plan with half its budget, or `None` unless it is an exact search whose budget can be
    /// halved.
    pub fn with_half_the_budget(&self) -> Option<Self> {
        let (Settings::Exact(search), budget @ 1..) = (&self.settings, self.budget / 2) else {
            return None;
        };
        Some(Self { settings: Settings::Exact(search.clone().budget(budget)), budget, ..*self })
    }

    /// This plan with another `width`. It is good only for estimating sizes.
    pub fn as_wide_as(&self, width: usize) -> Self {
        Self { width, ..self.clone() }
    }

    /// The field of `query` that sets the width, and its value for a search of `width`.
    pub fn field_for(&self, width: usize, query: &Query) -> (&'static str, usize) {
        match self.settings {
            Settings::Exact(_) => ("top_k", width * query.wanted() / self.width),
            _ if query.widths.iter().flatten().any(|&own| own == self.width) => ("widths", width),
            _ => ("beam", width),
        }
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
            true if query.selects() => Self::Sampling(search),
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
    ) -> Result<Vec<Result<Ranking, Error>>, Error> {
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
