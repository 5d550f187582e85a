//! A model, an index and the blocked items, ready for queries.

use std::{
    fmt,
    path::{Path, PathBuf},
    slice,
    sync::Arc,
};

use burn::tensor::Device;

use super::{
    Answer, InputKind, Query, QueryError, Search, Servable,
    batches::{Finish, Job, Setup},
    blocklist::{self, Blocklist, Names},
    engine::{self, Engine},
    filters::Filters,
    settings::Defaults,
};
use crate::{Error, Index, ModelError, Ranking, device::sizes::is_gpu, memory::Budget};

/// Answers queries with one model and one index. A retriever is immutable, and its clones share
/// everything.
///
/// Its searches and caches stay within a [memory budget](Self::with_memory).
#[derive(Clone)]
pub struct Retriever {
    engine: Arc<dyn Engine>,
    blocked: Blocked,
    filters: Arc<Filters>,
    defaults: Defaults,
    budget: Budget,
}

/// The items blocked by the program and by files, kept apart so that neither can lift the other's
/// blocks.
#[derive(Clone, Default)]
struct Blocked {
    by_program: Arc<Names>,
    by_file: Arc<Names>,
    /// The index files whose block lists `by_file` comes from.
    index_files: Vec<PathBuf>,
}

impl Blocked {
    fn all(&self) -> Names {
        self.by_program.union(&self.by_file).cloned().collect()
    }
}

impl Retriever {
    /// Creates a retriever that searches `index` with `model`, whose weights must be on `device`.
    pub fn new(model: impl Servable, index: &Index, device: &Device) -> Result<Self, Error> {
        let engine = engine::bind(model, index.to_device(device)?)?;
        // The first search for a name builds a table, which must not count as free memory.
        index.items().find("");
        let budget = Budget::of_process();
        let filters = Arc::new(Filters::new(engine.index(), &Names::new(), &budget));
        Ok(Self { engine, filters, budget, blocked: <_>::default(), defaults: <_>::default() })
    }

    /// Returns a retriever for another index, with the same model and the same blocked names.
    pub fn with_index(&self, index: &Index) -> Result<Self, Error> {
        let old = self.engine.index();
        let engine = old.on_stream(|| self.engine.rebind(index.to_device(old.device())?))?;
        Ok(Self { engine, ..self.clone() }.with_new_filters())
    }

    /// Returns a retriever that blocks these items from every answer. They replace the items that
    /// this method blocked before. Names that the index does not have are kept for [later
    /// indexes](Self::with_index).
    #[must_use]
    pub fn with_blocked(&self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let by_program = Arc::new(names.into_iter().map(Into::into).collect());
        let blocked = Blocked { by_program, ..self.blocked.clone() };
        Self { blocked, ..self.clone() }.with_new_filters()
    }

    /// Returns a retriever that also blocks the items currently on the block list of `index_file`.
    /// [`open`](Self::open) does this for the folder's own index.
    pub fn with_blocklist_of(&self, index_file: impl AsRef<Path>) -> Result<Self, Error> {
        let mut next = self.clone();
        next.blocked.index_files.push(index_file.as_ref().into());
        let lists = Blocklist::of(&next.blocked.index_files).read()?;
        Ok(next.with_listed(Arc::new(blocklist::union(&lists))))
    }

    pub(crate) fn with_listed(&self, by_file: Arc<Names>) -> Self {
        Self { blocked: Blocked { by_file, ..self.blocked.clone() }, ..self.clone() }
            .with_new_filters()
    }

    /// Returns a retriever that uses `search` for queries that do not choose a search.
    #[must_use]
    pub fn with_search(&self, search: Search) -> Self {
        Self { defaults: Defaults { search, ..self.defaults }, ..self.clone() }
    }

    /// Returns a retriever that uses this [budget](crate::ExactSearch::budget) for exact searches
    /// whose query sets none. If the budget is out of range, each such query fails.
    #[must_use]
    pub fn with_budget(&self, budget: usize) -> Self {
        Self { defaults: Defaults { budget: Some(budget), ..self.defaults }, ..self.clone() }
    }

    /// Returns a retriever with a memory budget of `bytes` for its searches, its caches and its
    /// server's requests, not counting the model and the index. A batch that needs more is split,
    /// and a single query that needs more is refused.
    ///
    /// The default is four fifths of what the machine, the cgroup and the process's limits leave
    /// once the model is loaded.
    #[must_use]
    pub fn with_memory(&self, bytes: usize) -> Self {
        Self { budget: Budget::of(bytes), ..self.clone() }.with_new_filters()
    }

    fn with_new_filters(self) -> Self {
        let filters = Filters::new(self.engine.index(), &self.blocked.all(), &self.budget);
        Self { filters: Arc::new(filters), ..self }
    }

    /// The search of a query that names none.
    #[cfg(any(feature = "http", feature = "train"))]
    pub(crate) fn default_search(&self) -> Search {
        self.defaults.search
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
    pub(crate) fn blocked(&self) -> Names {
        self.blocked.all()
    }

    /// The model's version, which answers give as `model_version`. For a ready model it is a
    /// checksum of the weights, and of the settings that change the scores.
    pub fn model_version(&self) -> &str {
        self.engine.model_version()
    }

    /// The field of a query that the model reads.
    pub fn input_kind(&self) -> InputKind {
        self.engine.input_kind()
    }

    /// The model's tokenizer, if it is a checkpoint.
    #[cfg(feature = "checkpoints")]
    pub fn tokenizer(&self) -> Option<&crate::text::Tokenizer> {
        self.engine.tokenizer()
    }

    /// Whether a query may ask for the [next visit](super::Next::Visit).
    pub fn predicts_visits(&self) -> bool {
        self.engine.predicts_visits()
    }

    /// Answers any number of queries, in batches. A bad query does not make the others fail, and no
    /// result depends on the other queries, except for rounding in the model.
    pub fn retrieve(&self, queries: &[Query]) -> Vec<Result<Answer, QueryError>> {
        let mut answers = Vec::from_iter(queries.iter().map(|query| query.check().err().map(Err)));
        let valid = Vec::from_iter((0..queries.len()).filter(|&at| answers[at].is_none()));
        let jobs = valid.iter().map(|&at| Job::from(&queries[at])).collect();
        self.search(jobs, true, &mut |place, result| {
            let query = &queries[valid[place]];
            let answer = result.map(|ranking| self.answer(query, &ranking));
            answers[valid[place]] = Some(answer.map_err(|failure| failure.explain(query)));
        });
        let answers = answers.into_iter().map(|answer| answer.expect("every job is finished"));
        let with_id = |(answer, query): (Result<_, QueryError>, &Query)| {
            answer.map_err(|error| error.with_id(query.id.clone()))
        };
        answers.zip(queries).map(with_id).collect()
    }

    /// Answers a single query. Giving [`retrieve`](Self::retrieve) a batch is faster than answering
    /// its queries one by one.
    pub fn retrieve_one(&self, query: &Query) -> Result<Answer, QueryError> {
        self.retrieve(slice::from_ref(query)).remove(0)
    }

    /// On a GPU, compiles the kernels and captures the graphs for calls of
    /// [`retrieve`](Self::retrieve) with up to `queries` queries, so that those calls do not have
    /// to wait. On other devices it does nothing.
    pub fn warm_up(&self, queries: usize) -> Result<(), ModelError> {
        if !is_gpu(self.engine.index().device()) {
            return Ok(());
        }
        // The search's own kernels are the same at every size, so any query will do. A model that
        // refuses this one is no less sound.
        _ = self.try_a_query();
        self.engine.index().on_stream(|| self.engine.warm_up(queries))
    }

    /// The answer to a query that the retriever makes up.
    pub(crate) fn try_a_query(&self) -> Result<Answer, QueryError> {
        let query = match self.input_kind() {
            InputKind::History => Query::from_history(self.index().items().name(0)),
            _ => Query::from_text("a"),
        };
        self.retrieve_one(&query.search(Search::Beam))
    }

    /// Searches, and gives `finish` each job's result. If other searches hold the memory and
    /// `may_wait` is false, a search fails at once.
    pub(crate) fn search(&self, jobs: Vec<Job>, may_wait: bool, finish: Finish) {
        let Self { filters, defaults, budget, .. } = self;
        let setup = Setup { filters, defaults: *defaults, budget, may_wait };
        self.engine.index().on_stream(|| self.engine.search(jobs, setup, finish));
    }

    pub(crate) fn answer(&self, query: &Query, ranking: &Ranking) -> Answer {
        self.engine.answer(query, ranking)
    }
}

/// A server's estimate of a query's work, made before the search.
#[cfg(feature = "http")]
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    /// The most rows that the model may compute for it, or with caps and quotas about that.
    pub rows: usize,
    /// How many such queries share a search.
    pub batch: usize,
}

/// What a server needs.
#[cfg(feature = "http")]
impl Retriever {
    pub(crate) fn with_ceilings(&self, ceilings: super::Ceilings) -> Self {
        Self { defaults: Defaults { ceilings, ..self.defaults }, ..self.clone() }
    }

    /// A retriever with the model and the index of `other`, and all else of this one.
    pub(crate) fn with_model_of(&self, other: &Self) -> Self {
        Self { engine: other.engine.clone(), ..self.clone() }.with_new_filters()
    }

    /// Whether the model can use this item of a history.
    pub(crate) fn knows(&self, item: &str) -> bool {
        self.engine.knows(item)
    }

    pub(crate) fn memory(&self) -> &Budget {
        &self.budget
    }

    pub(crate) fn listed(&self) -> Arc<Names> {
        self.blocked.by_file.clone()
    }

    /// The index files whose block lists the retriever has read.
    pub(crate) fn index_files(&self) -> &[PathBuf] {
        &self.blocked.index_files
    }

    /// Adjusts the budget for a model and an index that take `growth` bytes more than the ones
    /// loaded when it was set.
    pub(crate) fn with_growth(self, growth: usize) -> Self {
        Self { budget: Budget { growth, ..self.budget.clone() }, ..self }
    }

    /// What the model is given for `query`, such as its tokens, or `None` if it will be refused.
    pub(crate) fn input(&self, query: &Query) -> Option<super::Input> {
        self.engine.input(query)
    }

    /// Estimates the work of `query`. Fails if its settings are invalid.
    pub(crate) fn estimate(&self, query: &Query) -> Result<Estimate, QueryError> {
        let plan = self.engine.plan(query, self.defaults)?;
        let rows = plan.prefixes(self.index()) + self.engine.guess_tokens(query);
        // Each search of a selection fills a place at the least, and as a rule several.
        let searches = if query.selects() { (query.wanted() / 4).max(1) } else { 1 };
        Ok(Estimate { rows: rows * searches, batch: plan.batch })
    }
}

/// What an evaluation needs.
#[cfg(feature = "train")]
impl Retriever {
    /// Each query's best `top_k` IDs with all their items, where an answer has `top_k` items. The
    /// queries are not [checked](Query::check): a log may have longer names than a client may send.
    pub(crate) fn rank(&self, queries: &[Query]) -> Vec<Result<Ranking, super::Failure>> {
        let mut results = Vec::with_capacity(queries.len());
        let jobs = queries.iter().map(Job::from).collect();
        self.search(jobs, true, &mut |place, result| results.push((place, result)));
        results.sort_by_key(|&(place, _)| place);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// How many queries with the settings of this one share a search.
    pub(crate) fn batch_size(&self, query: &Query) -> usize {
        self.engine.plan(query, self.defaults).map_or(1, |plan| plan.batch)
    }

    /// The search that `query` gets: by beam, or exact.
    pub(crate) fn search_of(&self, query: &Query) -> Search {
        self.engine.plan(query, self.defaults).map_or(Search::Beam, |plan| plan.search())
    }

    pub(crate) fn default_beam(&self) -> usize {
        self.engine.default_beam()
    }

    /// The last day of the log that the model was trained on, if it records one.
    pub(crate) fn last_day(&self) -> Option<crate::catalog::Date> {
        #[cfg(all(feature = "train", feature = "checkpoints"))]
        if let Some(checkpoint) = self.engine.model().downcast_ref::<super::Checkpoint>() {
            return checkpoint.last_day();
        }
        self.recommender()?.last_day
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
            .field("blocked", &self.blocked.all().len())
            .finish_non_exhaustive()
    }
}
