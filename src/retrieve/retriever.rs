//! A model, an index and the blocked items, ready for queries.

use std::{collections::BTreeSet, fmt, slice, sync::Arc};

use burn::tensor::Device;

use super::{
    Answer, Effort, InputKind, Query, QueryError, RetrieveError, Search, Servable,
    engine::{self, Engine, Input},
    filters::Filters,
    settings::Defaults,
};
use crate::{Index, ModelError, device::sizes::is_gpu};

/// Answers queries with one model and one index. It never changes, and clones share everything.
///
/// It keeps the filters of the last 256 conditions, or as many as fit in 256 MiB, and likewise the
/// boosts by attribute that fit in 1 GiB.
#[derive(Clone)]
pub struct Retriever {
    engine: Arc<dyn Engine>,
    blocked: Arc<BTreeSet<String>>,
    filters: Arc<Filters>,
    defaults: Defaults,
}

impl Retriever {
    /// Binds `model`, whose weights are on `device`, to `index`.
    pub fn new(
        model: impl Servable,
        index: &Index,
        device: &Device,
    ) -> Result<Self, RetrieveError> {
        let engine = engine::bind(model, index.to_device(device)?)?;
        Ok(Self::assemble(engine, Arc::default(), Defaults::default()))
    }

    /// A retriever for another index, with the same model and the same blocked names.
    pub fn with_index(&self, index: &Index) -> Result<Self, RetrieveError> {
        let old = self.engine.index();
        let engine = old.on_stream(|| self.engine.rebind(index.to_device(old.device())?))?;
        Ok(Self::assemble(engine, self.blocked.clone(), self.defaults))
    }

    /// A retriever that never returns these items, in place of those blocked before. Names that
    /// the index does not have are kept for [later ones](Self::with_index).
    #[must_use]
    pub fn with_blocked(&self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let blocked = Arc::new(names.into_iter().map(Into::into).collect());
        Self::assemble(self.engine.clone(), blocked, self.defaults)
    }

    /// A retriever with this search for the queries that name none.
    #[must_use]
    pub fn with_search(&self, search: Search) -> Self {
        Self { defaults: Defaults { search, ..self.defaults }, ..self.clone() }
    }

    /// A retriever with this [budget](crate::ExactSearch::budget) for the exact searches that set
    /// none. One that is out of range fails each of those.
    #[must_use]
    pub fn with_budget(&self, budget: usize) -> Self {
        Self { defaults: Defaults { budget, ..self.defaults }, ..self.clone() }
    }

    /// The search of a query that names none.
    #[cfg(any(feature = "http", feature = "train"))]
    pub(crate) fn default_search(&self) -> Search {
        self.defaults.search
    }

    fn assemble(
        engine: Arc<dyn Engine>,
        blocked: Arc<BTreeSet<String>>,
        defaults: Defaults,
    ) -> Self {
        Self {
            filters: Arc::new(Filters::new(engine.index(), &blocked)),
            engine,
            blocked,
            defaults,
        }
    }

    /// The index that is searched.
    pub fn index(&self) -> &Index {
        self.engine.index().index()
    }

    #[cfg(any(feature = "http", feature = "train"))]
    pub(crate) fn device_index(&self) -> &crate::DeviceIndex {
        self.engine.index()
    }

    #[cfg(any(feature = "http", feature = "train"))]
    pub(crate) fn blocked(&self) -> Arc<BTreeSet<String>> {
        self.blocked.clone()
    }

    /// The field of a query that the model reads.
    pub fn input_kind(&self) -> InputKind {
        self.engine.input_kind()
    }

    /// Answers any number of queries, in batches. A bad query fails alone, and no result depends
    /// on the other queries, but for rounding in the model.
    pub fn retrieve(&self, queries: &[Query]) -> Vec<Result<Answer, QueryError>> {
        self.retrieve_counting(queries, Vec::new(), &mut Effort::default())
    }

    /// [`retrieve`](Self::retrieve) for a single query. A batch is faster than its queries one by one.
    pub fn retrieve_one(&self, query: &Query) -> Result<Answer, QueryError> {
        self.retrieve(slice::from_ref(query)).remove(0)
    }

    /// On a GPU, compiles the kernels and captures the graphs for calls of [`retrieve`](Self::retrieve) with up to so many
    /// queries, which would else wait for them. Elsewhere it does nothing.
    pub fn warm_up(&self, queries: usize) -> Result<(), ModelError> {
        if !is_gpu(self.engine.index().device()) {
            return Ok(());
        }
        // The search's own kernels are the same at every size, so any query will do. A model that
        // refuses this one is no less sound.
        let query = match self.input_kind() {
            InputKind::History => Query::from_history(self.index().items().name(0)),
            _ => Query::from_text("a"),
        };
        self.with_search(Search::Beam).retrieve(&[query]);
        self.engine.index().on_stream(|| self.engine.warm_up(queries))
    }

    /// What the model is given for `query`, such as its tokens, or `None` if it will be refused.
    #[cfg(feature = "http")]
    pub(crate) fn input(&self, query: &Query) -> Option<Input> {
        self.engine.input(query)
    }

    /// Like [`retrieve`](Self::retrieve), and adds what the answers took to `effort`. `inputs` has
    /// those of the first queries, where this retriever has made them already.
    pub(crate) fn retrieve_counting(
        &self,
        queries: &[Query],
        inputs: Vec<Option<Input>>,
        effort: &mut Effort,
    ) -> Vec<Result<Answer, QueryError>> {
        let work = || self.engine.retrieve(queries, inputs, &self.filters, self.defaults, effort);
        self.engine.index().on_stream(work)
    }
}

/// What an evaluation needs.
#[cfg(feature = "train")]
impl Retriever {
    /// Each query's best `top_k` IDs with all their items, where an answer has `top_k` items. The
    /// queries are not [checked](Query::check): a log may have longer names than a client may send.
    pub(crate) fn rank(&self, queries: &[Query]) -> Vec<Result<crate::Ranking, super::Failure>> {
        self.engine.rank(queries, &self.filters, self.defaults)
    }

    /// How many queries with the settings of this one share a search.
    pub(crate) fn batch_size(&self, query: &Query) -> usize {
        self.engine.batch_size(query, self.defaults)
    }

    pub(crate) fn default_beam(&self) -> usize {
        self.engine.default_beam()
    }

    /// The model as it is bound to the index, if it is a recommender.
    pub(crate) fn recommender(&self) -> Option<&crate::models::Recommender> {
        self.engine.model().downcast_ref()
    }
}

impl fmt::Debug for Retriever {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Retriever").field("input", &self.input_kind()))
            .field("items", self.index().items())
            .field("blocked", &self.blocked.len())
            .finish_non_exhaustive()
    }
}
