//! The search that finds the true best items.

mod frontier;
mod query;

use std::slice;

use query::Query;

use super::{
    MAX_BEAM, Model, Ranking, Rules, Scoring, TreeModel, by_level::ByLevel, options::check_count,
    penalty::Penalty, resolved::Resolved, walk::Walk,
};
use crate::{Error, ErrorKind, device::DeviceIndex, error::within};

/// Each pass of a plain model's search is this many times as wide as the one before.
const WIDENING: usize = 4;
/// A pass may be this wide, however few rows a call should have: one query cannot be split.
const WIDE_ENOUGH: usize = 1024;

/// A search that finds the best of all allowed items and proves that they are the best. If its
/// budget runs out first, it reports how many hits are proven. Its settings are checked when it
/// runs.
///
/// Hits of equal score are in the order of their IDs: the shorter first, and then the lower codes.
///
/// ```
/// # use burn::tensor::Tensor;
/// use burn_static::{Backend, Catalog, ExactSearch, Index, Rules, Step};
///
/// # let device = Backend::default().device()?;
/// # let model = |step: &Step| Tensor::<2>::zeros([step.rows(), 3], &device);
/// let index = Index::build(&Catalog::from_ids([[0, 1], [0, 2], [2, 2]])?)?.to_device(&device)?;
/// let rules = Rules::new().boost([(2, 0.5)]);
/// let ranking = ExactSearch::new(2).rank_one(&model, &"a query", &index, &rules)?;
/// assert_eq!(ranking.hits[0].codes(), [2, 2]);
/// assert_eq!(ranking.proven, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct ExactSearch {
    top_k: usize,
    scoring: Scoring,
    penalty: Penalty,
    budget: usize,
    max_rows: usize,
}

/// `Ok(None)` for a query whose rules leave no item.
type Slot<'a> = Result<Option<Query<'a>>, Error>;

impl ExactSearch {
    /// The default of [`budget`](Self::budget). It covers every prefix of about 1,500 titles.
    pub(crate) const DEFAULT_BUDGET: usize = 8192;
    /// The largest value that [`budget`](Self::budget) accepts.
    pub const MAX_BUDGET: usize = 65_536;

    /// Creates a search for the best `top_k` hits, from 1 to 16,384.
    pub fn new(top_k: usize) -> Self {
        let (scoring, penalty) = (Scoring::default(), Penalty::default());
        Self { top_k, scoring, penalty, budget: Self::DEFAULT_BUDGET, max_rows: 4096 }
    }

    /// Sets the tokens over which probabilities are normalised.
    pub fn scoring(self, scoring: Scoring) -> Self {
        Self { scoring, ..self }
    }

    /// Sets the length penalty, as
    /// [`BeamSearch::length_penalty`](super::BeamSearch::length_penalty) does. An exact search can
    /// combine it with boosts, which are added after the penalty.
    pub fn length_penalty(self, exponent: f32) -> Self {
        Self { penalty: Penalty(exponent), ..self }
    }

    /// Sets how many model rows one query may spend on its proof. To fill its list of hits, a query
    /// may also use the rows of one beam search of width `top_k`.
    pub fn budget(self, rows: usize) -> Self {
        Self { budget: rows, ..self }
    }

    /// Sets about how many rows one call of the model may have, over all queries. The default is
    /// 4,096. With a model that is not a tree model, the search grows no wider than this number or
    /// 1,024, whichever is larger.
    pub fn max_rows(self, rows: usize) -> Self {
        Self { max_rows: rows, ..self }
    }

    /// Searches for each of `queries` under that query's entry in `rules`. The outer error concerns
    /// the whole batch, and an inner error concerns one query.
    ///
    /// If the model [is a tree model](Model::as_tree), the search expands the best prefixes first.
    /// Otherwise it repeats a level-by-level search, wider each time, until the hits are proven.
    pub fn rank<Q>(
        &self,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Result<Ranking, Error>>, Error> {
        if let Some(model) = model.as_tree() {
            return self.rank_tree(model, queries, index, rules);
        }
        let (model, mut slots) = (ByLevel(model), self.start(queries.len(), index, rules)?);
        self.pass(&model, queries, index, &mut slots, |query, walk, number| {
            query.ask_level(walk, number, self.top_k);
        })?;

        let (mut width, widest) = (self.top_k, self.widest());
        while width < widest && slots.iter().any(wants_more) {
            width = (width * WIDENING).min(widest);
            let mut first = 0;
            while first < slots.len() {
                // A model takes a slice of queries, so only neighbours share a pass.
                let most = (self.max_rows / width).max(1);
                let count =
                    slots[first..].iter().take(most).take_while(|it| wants_more(it)).count();
                let (queries, slots) = (&queries[first..][..count], &mut slots[first..][..count]);
                slots.iter_mut().flatten().flatten().for_each(Query::restart);
                self.pass(&model, queries, index, slots, |query, walk, number| {
                    query.ask_level(walk, number, width.min(query.budget_left()));
                })?;
                first += count.max(1);
            }
        }
        Ok(finish(slots))
    }

    /// Like [`rank`](Self::rank), for a single query.
    pub fn rank_one<Q>(
        &self,
        model: &impl Model<Q>,
        query: &Q,
        index: &DeviceIndex,
        rules: &Rules,
    ) -> Result<Ranking, Error> {
        self.rank(model, slice::from_ref(query), index, slice::from_ref(rules))?.remove(0)
    }

    /// Like [`rank`](Self::rank), for a tree model, which need not give logits. It expands the best
    /// open prefixes first, and each call of the model has several prefixes per query.
    pub fn rank_tree<Q>(
        &self,
        model: &(impl TreeModel<Q> + ?Sized),
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Result<Ranking, Error>>, Error> {
        let mut slots = self.start(queries.len(), index, rules)?;
        self.pass(model, queries, index, &mut slots, |query, walk, number| {
            // A query that waits for the next call asks the same there.
            if walk.new_prefixes() < self.max_rows.max(1) {
                query.ask_best(walk, number);
            }
        })?;
        Ok(finish(slots))
    }

    fn start<'a>(
        &'a self,
        queries: usize,
        on: &'a DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Slot<'a>>, Error> {
        check_count(queries, rules)?;
        within("top_k", self.top_k, 1, MAX_BEAM)?;
        within("the budget", self.budget, 1, Self::MAX_BUDGET)?;
        self.penalty.check()?;
        let start = |(number, rules): (usize, &Rules)| {
            Ok(Resolved::new(rules, number, on)?.map(|rules| Query::new(self, on.index(), rules)))
        };
        Ok(rules.iter().enumerate().map(start).collect())
    }

    /// Calls the model with what each query chooses to `ask`, until none asks for more.
    fn pass<'a, Q>(
        &self,
        model: &(impl TreeModel<Q> + ?Sized),
        queries: &[Q],
        on: &DeviceIndex,
        slots: &mut [Slot<'a>],
        ask: impl Fn(&mut Query<'a>, &mut Walk, usize),
    ) -> Result<(), Error> {
        let (mut walk, mut tree) = (Walk::new(on, self.scoring), None);
        loop {
            for (number, slot) in slots.iter_mut().enumerate() {
                if let Ok(Some(query)) = slot {
                    if query.rules.is_over() {
                        query.stop();
                    }
                    ask(query, &mut walk, number);
                }
            }
            if walk.new_prefixes() == 0 {
                return Ok(());
            }
            let rules = slots.iter().map(|slot| Some(&slot.as_ref().ok()?.as_ref()?.rules));
            let replies = match walk.call(model, queries, &Vec::from_iter(rules), &mut tree) {
                Err(error) if error.kind() == ErrorKind::Stopped => {
                    slots.iter_mut().flatten().flatten().for_each(Query::stop);
                    return Ok(());
                }
                replies => replies?,
            };
            slots.iter_mut().flatten().flatten().for_each(|query| query.absorb(&replies));
        }
    }

    /// The width of a plain model's last pass.
    pub(crate) fn widest(&self) -> usize {
        self.max_rows.max(WIDE_ENOUGH)
    }

    /// The most beams that a query has at the start of its search.
    #[cfg(feature = "retrieve")]
    pub(crate) fn first_width(&self) -> usize {
        self.width_after(0).max(self.top_k)
    }

    /// How many prefixes a query expands in one call, once it has used `rows`. Fewer would waste
    /// calls, and more would expand prefixes that the next hits rule out. That matters less in a
    /// long search.
    fn width_after(&self, rows: usize) -> usize {
        (self.top_k * 5 / 4).max(rows / 4).clamp(4, 128)
    }
}

fn wants_more(slot: &Slot) -> bool {
    matches!(slot, Ok(Some(query)) if query.wants_more())
}

fn finish(slots: Vec<Slot>) -> Vec<Result<Ranking, Error>> {
    let finish = |(number, slot): (usize, Slot)| match slot? {
        Some(query) => query.finish(number),
        None => Ok(Ranking::default()),
    };
    slots.into_iter().enumerate().map(finish).collect()
}
