//! A model bound to an index, behind a trait that hides its type.

use std::{any::Any, collections::HashSet, sync::Arc};

use super::{
    Answer, InputKind, ItemHit, Query, QueryError, Servable,
    batches::{Finish, Job, Searches, Setup},
    effort::proven_items,
    settings::{Defaults, MAX_BATCH, Plan},
};
use crate::{DeviceIndex, Error, ErrorKind, ModelError, Ranking};

/// A [`Servable::Input`].
pub(crate) type Input = Box<dyn Any + Send>;

pub(super) trait Engine: Send + Sync {
    fn index(&self) -> &DeviceIndex;

    fn input_kind(&self) -> InputKind;
    #[cfg(feature = "checkpoints")]
    fn tokenizer(&self) -> Option<&crate::text::Tokenizer>;

    fn predicts_visits(&self) -> bool;

    fn model_version(&self) -> &str;

    #[cfg(feature = "http")]
    fn knows(&self, item: &str) -> bool;

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, Error>;

    /// Warms the model up for batches of up to `queries` queries.
    fn warm_up(&self, queries: usize) -> Result<(), ModelError>;

    /// The model's input for `query`, or `None` if the query will be refused.
    #[cfg(feature = "http")]
    fn input(&self, query: &Query) -> Option<Input>;

    #[cfg(feature = "http")]
    fn guess_tokens(&self, query: &Query) -> usize;

    #[cfg_attr(
        not(any(feature = "http", feature = "train")),
        expect(dead_code, reason = "nobody asks")
    )]
    fn plan(&self, query: &Query, defaults: Defaults) -> Result<Plan, QueryError>;

    fn search(&self, jobs: Vec<Job>, setup: Setup, finish: Finish);

    fn answer(&self, query: &Query, ranking: &Ranking) -> Answer;

    #[cfg(feature = "train")]
    fn default_beam(&self) -> usize;

    #[cfg(feature = "train")]
    fn model(&self) -> &dyn Any;
}

pub(super) fn bind(original: impl Servable, index: DeviceIndex) -> Result<Arc<dyn Engine>, Error> {
    let mut model = original.clone();
    let index = model.bind(index).map_err(|cause| {
        Error::of_model(ErrorKind::Mismatch, "the index does not suit the model", cause)
    })?;
    let (index_version, model_version) = (index.index().version(), model.version());
    Ok(Arc::new(Bound { original, model, index, index_version, model_version }))
}

struct Bound<M> {
    original: M,
    model: M,
    index: DeviceIndex,
    index_version: String,
    model_version: String,
}

impl<M: Servable> Engine for Bound<M> {
    fn index(&self) -> &DeviceIndex {
        &self.index
    }

    fn input_kind(&self) -> InputKind {
        InputKind::of(&self.model)
    }

    #[cfg(feature = "checkpoints")]
    fn tokenizer(&self) -> Option<&crate::text::Tokenizer> {
        super::Checkpoint::downcast(&self.model).map(super::Checkpoint::tokenizer)
    }

    fn predicts_visits(&self) -> bool {
        self.model.predicts_visits()
    }

    fn model_version(&self) -> &str {
        &self.model_version
    }

    #[cfg(feature = "http")]
    fn knows(&self, item: &str) -> bool {
        self.model.knows(item, self.index.index())
    }

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, Error> {
        bind(self.original.clone(), index)
    }

    fn warm_up(&self, queries: usize) -> Result<(), ModelError> {
        self.model.warm_up(&self.index, queries.min(self.model.max_queries()).clamp(1, MAX_BATCH))
    }

    #[cfg(feature = "http")]
    fn input(&self, query: &Query) -> Option<Input> {
        InputKind::check(&self.model, query).ok()?;
        Some(Box::new(self.model.input(query, self.index.index()).ok()?))
    }

    #[cfg(feature = "http")]
    fn guess_tokens(&self, query: &Query) -> usize {
        self.model.guess_tokens(query, self.index.index())
    }

    fn plan(&self, query: &Query, defaults: Defaults) -> Result<Plan, QueryError> {
        Plan::of(query, &self.model, defaults)
    }

    fn search(&self, jobs: Vec<Job>, setup: Setup, finish: Finish) {
        Searches { model: &self.model, index: &self.index, setup, finish }.run_all(jobs);
    }

    fn answer(&self, query: &Query, ranking: &Ranking) -> Answer {
        let (index, mut named) = (self.index.index(), HashSet::new());
        let skipped = query.history.iter().flatten().filter(|name| !self.model.knows(name, index));
        let listed = query.allow.iter().flatten().chain(query.boosted().map(|(name, _)| name));
        let unknown = skipped.chain(listed.filter(|name| index.items().find(name).is_none()));
        Answer {
            id: query.id.clone(),
            hits: ItemHit::list(&ranking.hits, index.items(), query.wanted()),
            proven: proven_items(ranking).min(query.wanted()),
            timed_out: ranking.was_stopped,
            unknown_items: unknown.filter(|&name| named.insert(name)).cloned().collect(),
            index_version: self.index_version.clone(),
            model_version: self.model_version.clone(),
        }
    }

    #[cfg(feature = "train")]
    fn default_beam(&self) -> usize {
        self.model.default_beam()
    }

    #[cfg(feature = "train")]
    fn model(&self) -> &dyn Any {
        &self.model
    }
}
