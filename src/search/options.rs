//! The settings of a search, and the loop that runs one.

use std::slice;

use serde::{Deserialize, Serialize};

use super::{
    Beams, Hit, MAX_BEAM, Model, QueryResult, Ranking, Rules, TEMPERATURES, TreeModel,
    penalty::Penalty, resolved::Resolved, tree_beams,
};
use crate::{
    Error, ErrorKind,
    device::DeviceIndex,
    error::within,
    index::{Index, level::kind},
    kernel::{
        plan::{Norm, Stop},
        team,
    },
};

/// Finding the paths of fewer items than this takes less time than waking another thread.
const ITEMS_PER_THREAD: usize = 128;

/// The set of tokens over which probabilities are normalised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scoring {
    /// Normalises over the model's whole row of logits, as in the STATIC paper.
    #[default]
    Full,
    /// Normalises over the node's children in the index, ignoring any filter. An only child scores
    /// 0, so the search stops calling the model once no beam has a choice left. On a GPU it may
    /// continue until no node of the index has a choice left.
    Allowed,
}

/// Beam search that returns only items of the catalogue. Its settings are checked when it runs.
///
/// ```
/// # use burn::tensor::Tensor;
/// use burn_static::{Backend, BeamSearch, Catalog, Index, Scoring, Step};
///
/// # let device = Backend::default().device()?;
/// # let model = |step: &Step| Tensor::<2>::zeros([step.rows(), 3], &device);
/// let index = Index::build(&Catalog::from_ids([[0, 1], [0, 2], [2, 2]])?)?.to_device(&device)?;
/// let search = BeamSearch::new(20).top_k(2).scoring(Scoring::Allowed);
/// for hits in search.run(&model, &["one query", "another"], &index)? {
///     assert_eq!(hits?.len(), 2);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct BeamSearch {
    beam: usize,
    widths: Vec<usize>,
    top_k: Option<usize>,
    pub(super) scoring: Scoring,
    pub(super) penalty: Penalty,
    pub(super) sampling: Option<Sampling>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sampling {
    pub seed: u64,
    pub temperature: f32,
}

impl BeamSearch {
    /// Creates a search that keeps `beam` beams per query, from 1 to 16,384, and returns up to that
    /// many hits.
    pub fn new(beam: usize) -> Self {
        let (widths, scoring) = (Vec::new(), Scoring::default());
        Self { beam, widths, top_k: None, scoring, penalty: Penalty(0.0), sampling: None }
    }

    /// Sets the tokens over which probabilities are normalised.
    pub fn scoring(mut self, scoring: Scoring) -> Self {
        self.scoring = scoring;
        self
    }

    /// Returns only the best `top_k` hits, from 1 to the beam width.
    pub fn top_k(mut self, top_k: usize) -> Self {
        self.top_k = Some(top_k);
        self
    }

    /// Keeps `widths[l]` beams after level `l`. Later levels keep the beam width.
    pub fn widths(mut self, widths: impl IntoIterator<Item = usize>) -> Self {
        self.widths = widths.into_iter().collect();
        self
    }

    /// Ranks hits by their log-probability divided by `length ^ exponent`, where `length` is the
    /// ID's length. The exponent is from -10 to 10. The default, 0, is no penalty.
    pub fn length_penalty(mut self, exponent: f32) -> Self {
        self.penalty = Penalty(exponent);
        self
    }

    /// Draws the hits at random without replacement (stochastic beam search).
    ///
    /// Each step divides the logits by `temperature`, from 0.001 to 1,000, and renormalises over
    /// the children that the query's rules leave. Each query of a batch draws on its own.
    pub fn sampling(mut self, seed: u64, temperature: f32) -> Self {
        self.sampling = Some(Sampling { seed, temperature });
        self
    }

    /// Searches for each of `queries`, and gives their results in the same order.
    ///
    /// The outer error concerns the whole batch. An inner one concerns that query alone.
    pub fn run<Q>(
        &self,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
    ) -> Result<Vec<QueryResult>, Error> {
        self.run_with(model, queries, index, &vec![Rules::new(); queries.len()])
    }

    /// Like [`run`](Self::run), for a single query.
    pub fn run_one<Q>(
        &self,
        model: &impl Model<Q>,
        query: &Q,
        index: &DeviceIndex,
    ) -> Result<Vec<Hit>, Error> {
        self.run(model, slice::from_ref(query), index)?.remove(0)
    }

    /// Like [`run`](Self::run), with each query's own [`Rules`].
    pub fn run_with<Q>(
        &self,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<QueryResult>, Error> {
        if model.as_tree().is_some_and(|tree| tree.prefers_tree(index)) {
            let rankings = self.rank(model, queries, index, rules)?.into_iter();
            return Ok(rankings.map(|ranking| Ok(ranking?.hits)).collect());
        }
        self.drive(model, queries, index, rules)?.finish()
    }

    /// Like [`run_with`](Self::run_with), but also reports how many of the hits are proven.
    pub fn rank<Q>(
        &self,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Result<Ranking, Error>>, Error> {
        match model.as_tree().filter(|tree| tree.prefers_tree(index)) {
            Some(tree) => self.rank_tree(tree, queries, index, rules),
            None => self.drive(model, queries, index, rules)?.rankings(),
        }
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

    /// Like [`rank`](Self::rank), for a tree model, which need not give logits. The beams are
    /// selected on the host.
    pub fn rank_tree<Q>(
        &self,
        model: &(impl TreeModel<Q> + ?Sized),
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Vec<Result<Ranking, Error>>, Error> {
        check_count(queries.len(), rules)?;
        self.check(index.index())?;
        tree_beams::run(self, model, queries, index, self.resolve(rules, index))
    }

    fn drive<Q>(
        &self,
        model: &impl Model<Q>,
        queries: &[Q],
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Beams, Error> {
        check_count(queries.len(), rules)?;
        self.check(index.index())?;
        let mut beams = Beams::new(self.clone(), index, rules)?;
        beams.run(model, queries)?;
        Ok(beams)
    }

    /// Begins a search for the caller's own decoding loop, with one query for each entry of
    /// `rules`.
    pub fn start(&self, index: &DeviceIndex, rules: &[Rules]) -> Result<Beams, Error> {
        self.check(index.index())?;
        let mut beams = Beams::new(self.clone(), index, rules)?;
        beams.begin();
        Ok(beams)
    }

    #[cfg(feature = "retrieve")]
    pub(crate) fn is_sampling(&self) -> bool {
        self.sampling.is_some()
    }

    /// The exact search with this one's scoring and length penalty.
    #[cfg(feature = "retrieve")]
    pub(crate) fn exact(&self, top_k: usize) -> super::ExactSearch {
        super::ExactSearch::new(top_k).scoring(self.scoring).length_penalty(self.penalty.0)
    }

    pub(super) fn width(&self, level: usize) -> usize {
        self.widths.get(level).copied().unwrap_or(self.beam)
    }

    pub(crate) fn hits(&self) -> usize {
        self.top_k.unwrap_or(self.beam)
    }

    pub(super) fn norm(&self) -> Norm {
        match (self.sampling, self.scoring) {
            (Some(_), _) => Norm::Sample,
            (None, Scoring::Full) => Norm::Row,
            (None, Scoring::Allowed) => Norm::Children,
        }
    }

    /// Which logits the search reads.
    pub(super) fn reads(&self) -> Scoring {
        if self.norm() == Norm::Row { Scoring::Full } else { Scoring::Allowed }
    }

    pub(super) fn stop(&self, level: usize, max_length: usize) -> Stop {
        let bound_scale = self.penalty.kindest(level + 2..=max_length).0;
        Stop { hits: self.hits(), hit_scale: self.penalty.at(level + 1).0, bound_scale }
    }

    /// The bound on what is unseen before anything is dropped. Sampling proves nothing.
    pub(super) fn unseen_at_first(&self) -> f32 {
        if self.sampling.is_some() { f32::INFINITY } else { f32::NEG_INFINITY }
    }

    /// The best score of an ID of at least `length` below a prefix that is ranked by `rank`.
    pub(super) fn best_below(&self, rank: f32, length: usize, index: &Index) -> f32 {
        self.penalty.kindest(length.max(index.min_length())..=index.max_length()).times(rank)
    }

    /// The name of a setting that cannot be combined with boosts, if one is in use.
    pub(crate) fn against_boosts(&self) -> Option<&'static str> {
        match self.sampling {
            Some(_) => Some("sampling"),
            // A beam has one rank, and the penalty would divide the boost in it.
            None => (self.penalty.0 != 0.0).then_some("a length penalty in a beam search"),
        }
    }

    pub(super) fn resolve(
        &self,
        rules: &[Rules],
        index: &DeviceIndex,
    ) -> Vec<Result<Option<Resolved>, Error>> {
        let listed: usize = rules.iter().map(Rules::listed).sum();
        let threads = (listed / ITEMS_PER_THREAD).min(rayon::current_num_threads());
        team::map(rules.len(), threads, |query| match self.against_boosts() {
            Some(setting) if rules[query].has_boosts() => {
                Err(Error::bad_rule(query, format!("boosts do not go with {setting}")))
            }
            _ => Resolved::new(&rules[query], query, index),
        })
    }

    fn check(&self, index: &Index) -> Result<(), Error> {
        within("the beam width", self.beam, 1, MAX_BEAM)?;
        self.widths.iter().try_for_each(|&width| within("a level's width", width, 1, MAX_BEAM))?;
        within("top_k", self.hits(), 1, self.beam)?;
        self.penalty.check()?;
        let Some(sampling) = self.sampling else { return Ok(()) };
        within(
            "the temperature",
            sampling.temperature,
            *TEMPERATURES.start(),
            *TEMPERATURES.end(),
        )?;
        if self.penalty.0 != 0.0 {
            return Err(Error::setting("the length penalty", "0 when sampling", self.penalty.0));
        }
        match index.levels().iter().position(|level| level.kinds.any_above(kind::LEAF)) {
            Some(level) => Err(Error::new(
                ErrorKind::Setting,
                format!(
                    "cannot sample: an ID of length {length} is a prefix of another; append an \
                     end token to every ID",
                    length = level + 1
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(super) fn check_count(queries: usize, rules: &[Rules]) -> Result<(), Error> {
    if rules.len() != queries {
        let message =
            format!("expected rules for each of {queries} queries, got {got}", got = rules.len());
        return Err(Error::input(message));
    }
    Ok(())
}
