//! The trait that lets a retriever use a model.

use serde::Serialize;

use super::{Query, QueryError};
use crate::{BeamSearch, DeviceIndex, Index, Model, ModelError, models::sharing::Sharing};

/// The version of a model that was not read from files, unless it says otherwise.
const UNVERSIONED: &str = "unversioned";

/// The field of a [`Query`] that a model reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum InputKind {
    /// The model reads `history`.
    History,
    /// The model reads `text`.
    Text,
    /// The model reads `text`, `history` or both.
    TextAndHistory,
}

impl InputKind {
    /// What `model` reads. For a checkpoint, its prompt decides that.
    #[cfg_attr(not(feature = "checkpoints"), expect(unused_variables, reason = "see above"))]
    pub(super) fn of<M: Servable>(model: &M) -> Self {
        #[cfg(feature = "checkpoints")]
        if let Some(checkpoint) = super::Checkpoint::downcast(model) {
            return checkpoint.input_kind();
        }
        M::INPUT
    }

    /// Whether `query` has what `model` reads, and nothing that it would ignore.
    pub(super) fn check(model: &impl Servable, query: &Query) -> Result<(), QueryError> {
        if query.messages.is_some() && !model.reads_messages() {
            return Err(QueryError::invalid("messages", "this model reads no chat messages"));
        }
        let history = ("history", query.history.is_some());
        let text = (query.text_field().unwrap_or("text"), query.text_field().is_some());
        let ((read, has_read), (other, has_other)) = match Self::of(model) {
            Self::History => (history, text),
            Self::Text => (text, history),
            Self::TextAndHistory if text.1 || history.1 => return Ok(()),
            Self::TextAndHistory => {
                return Err(QueryError::invalid("text", "is missing, and so is `history`"));
            }
        };
        if has_other {
            return Err(QueryError::invalid(other, format!("this model reads `{read}` only")));
        }
        if has_read { Ok(()) } else { Err(QueryError::invalid(read, "is missing")) }
    }
}

/// The start of `hash`, as a model's version.
pub(super) fn version_of(hash: Option<blake3::Hash>) -> String {
    hash.map_or(UNVERSIONED.into(), |hash| hash.to_hex()[..12].into())
}

/// The most that one search asks of a model.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "checkpoints"), expect(dead_code, reason = "only they keep prefixes"))]
pub struct Load {
    /// The prefixes of each query.
    pub(crate) prefixes: usize,
    /// The rows of one call, over all queries.
    pub(crate) rows: usize,
}

/// A [`Model`] that can answer a [`Query`]. Clones should share their weights, as Burn's modules
/// do.
///
/// Only [`Input`](Self::Input), [`INPUT`](Self::INPUT) and [`input`](Self::input) are required.
pub trait Servable: Model<<Self as Servable>::Input> + Clone + Send + Sync + 'static {
    /// The model's input for one query. A server may prepare it on another thread, while a GPU is
    /// busy with earlier queries.
    type Input: Send;

    /// The field of a query that the model reads. A query that lacks it, or has a field that the
    /// model does not read, is refused before [`input`](Self::input) is called.
    const INPUT: InputKind;

    /// Makes the model's input for `query`. An error fails only this query.
    fn input(&self, query: &Query, index: &Index) -> Result<Self::Input, QueryError>;

    /// The model's version, which answers give as `model_version`. It should change when the
    /// weights do.
    fn version(&self) -> String {
        UNVERSIONED.into()
    }

    /// Whether [`input`](Self::input) can use this item of a history. The answer lists the items
    /// that it cannot use.
    fn knows(&self, item: &str, index: &Index) -> bool {
        index.items().find(item).is_some()
    }

    /// Whether [`input`](Self::input) follows a query's [`next`](Query::next). If not, a query for
    /// the next visit is refused.
    fn predicts_visits(&self) -> bool {
        false
    }

    /// Whether [`input`](Self::input) takes a query's [`messages`](Query::messages) in place of its
    /// text. If not, such a query is refused.
    fn reads_messages(&self) -> bool {
        false
    }

    /// Returns the beam search to run at width `beam`. Override it to set the scoring or a length
    /// penalty, which exact search then uses too.
    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam)
    }

    /// The beam width of a query that sets none, unless its `top_k` is larger.
    fn default_beam(&self) -> usize {
        20
    }

    /// The budget of an exact search for `top_k` items, to make exact search the default for
    /// queries that do not choose a search. Return one for a model whose best items a beam search
    /// often misses. With `None`, the default is beam search.
    fn default_budget(&self, _top_k: usize) -> Option<usize> {
        None
    }

    /// The most beams, over all queries, that one search should carry. A larger batch is split.
    fn max_rows(&self) -> usize {
        4096
    }

    /// The most queries that one search should carry, however narrow its beam.
    fn max_queries(&self) -> usize {
        usize::MAX
    }

    /// The most prefixes, over all queries, that one exact search may keep. It limits the queries
    /// in a search by their budgets, and lowers a budget that is larger.
    fn max_tree_rows(&self) -> usize {
        1 << 20
    }

    /// Whether the device has room for one search of `inputs` in which each keeps `prefixes`
    /// prefixes. If not, a batch is split, and a single query is refused.
    #[doc(hidden)]
    fn has_room(&self, _inputs: &[Self::Input], _prefixes: usize) -> bool {
        true
    }

    /// The most host memory that a search of `inputs` takes. By default, a few copies of the
    /// logits.
    #[doc(hidden)]
    fn search_bytes(&self, _inputs: &[Self::Input], load: Load, index: &Index) -> usize {
        3 * load.rows * index.vocab_size() * size_of::<f32>()
    }

    /// About how many tokens the model must compute for `query` before the search begins.
    #[doc(hidden)]
    fn guess_tokens(&self, _query: &Query, _index: &Index) -> usize {
        0
    }

    /// A copy of the model that shares its prefix cache as `sharing` says, for one search. `None`
    /// if the model has no prefix cache.
    #[doc(hidden)]
    fn sharing(&self, _sharing: Sharing) -> Option<Self> {
        None
    }

    /// Checks that `index` suits the model, and keeps what the model needs of it. The index that
    /// is returned is the one searched, so this is the place to set a token map.
    ///
    /// It is called once for each index, on a clone of the original model.
    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        Ok(index)
    }

    /// Runs the model on every tensor shape that a search of up to `queries` queries can give it,
    /// so that no search waits for kernels to compile.
    /// [`Retriever::warm_up`](super::Retriever::warm_up) calls it on a GPU.
    fn warm_up(&self, _index: &DeviceIndex, _queries: usize) -> Result<(), ModelError> {
        Ok(())
    }
}
