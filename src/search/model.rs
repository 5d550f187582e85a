//! What a search asks of a model.

use std::sync::Arc;

use burn::tensor::{Int, Tensor};

use super::{
    Scoring, TreeModel,
    foreign::AnyLogits,
    schedule::{Schedule, Searched},
};
use crate::{
    Error,
    device::DeviceIndex,
    kernel::{Field, State},
};

/// Any error that a model returns.
pub type ModelError = Box<dyn std::error::Error + Send + Sync>;

/// A model that generates IDs for queries of type `Q`.
///
/// A closure from `&Step` to logits is a model without state.
///
/// ```
/// use burn::{nn::Embedding, tensor::Tensor};
/// use burn_static::{Model, ModelError, Step};
///
/// /// Scores a token by the one before it.
/// struct Bigram(Embedding);
///
/// impl<Q> Model<Q> for Bigram {
///     type State = ();
///
///     fn start(&self, _queries: &[Q]) -> Result<(), ModelError> {
///         Ok(())
///     }
///
///     fn logits(&self, _state: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
///         Ok(self.0.forward(step.tokens().unsqueeze_dim(1)).squeeze_dim(1))
///     }
/// }
/// ```
pub trait Model<Q> {
    /// What the model keeps during one search, such as encoded queries and a cache.
    type State;

    /// Begins a search of `queries`, of which there is at least one.
    fn start(&self, queries: &[Q]) -> Result<Self::State, ModelError>;

    /// Returns the next token's logits, `[step.rows(), vocab]`, in any float type.
    ///
    /// Whatever `state` holds per beam must first be reordered by [`Step::parents`].
    fn logits(&self, state: &mut Self::State, step: &Step) -> Result<Tensor<2>, ModelError>;

    /// Returns `Some(self)` if the model is also a [`TreeModel`], so that an
    /// [`ExactSearch`](super::ExactSearch) can expand the best prefixes first.
    fn as_tree(&self) -> Option<&dyn TreeModel<Q, Tree = Self::State>> {
        None
    }

    /// Like [`logits`](Self::logits), for a search on the host, which can also read logits held by
    /// another framework.
    #[doc(hidden)]
    fn any_logits(&self, state: &mut Self::State, step: &Step) -> Result<AnyLogits, ModelError> {
        self.logits(state, step).map(AnyLogits::Burn)
    }

    /// Lets a model take all the steps of a beam search itself, as a checkpoint does on a GPU. With
    /// `None`, the search asks for [`logits`](Self::logits).
    #[doc(hidden)]
    fn search_whole(
        &self,
        _queries: &[Q],
        _schedule: &Schedule,
    ) -> Result<Option<Searched>, Error> {
        Ok(None)
    }
}

impl<Q, F: Fn(&Step) -> Tensor<2>> Model<Q> for F {
    type State = ();

    fn start(&self, _: &[Q]) -> Result<(), ModelError> {
        Ok(())
    }

    fn logits(&self, _: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
        Ok(self(step))
    }
}

/// The beams for which a search needs logits.
///
/// Row `query * beams() + beam` of each tensor belongs to that beam of that query. The tensors have
/// the device's default integer type, and [`to_host`](Self::to_host) gives them as slices.
#[derive(Clone, Debug)]
pub struct Step {
    pub(super) index: DeviceIndex,
    pub(super) scoring: Scoring,
    pub(super) level: usize,
    pub(super) batch: usize,
    pub(super) beams: usize,
    pub(super) state: Arc<State>,
}

impl Step {
    /// How many tokens each beam has so far. Steps come in order, from 0.
    pub fn level(&self) -> usize {
        self.level
    }

    /// The number of queries.
    pub fn batch(&self) -> usize {
        self.batch
    }

    /// The number of rows per query: 1 at level 0, and at most the beam width after that.
    pub fn beams(&self) -> usize {
        self.beams
    }

    /// The number of rows of logits that the step needs: `batch() * beams()`.
    pub fn rows(&self) -> usize {
        self.batch * self.beams
    }

    /// Each beam's last token in the model's numbering, with shape `[rows]`. It is 0 at level 0,
    /// and in a row that has no beam.
    pub fn tokens(&self) -> Tensor<1, Int> {
        self.state.tensor(Field::Tokens, self.index.device())
    }

    /// The row of the previous step that each beam continues, with shape `[rows]`, ready for
    /// `cache.select(0, step.parents())`. At level 0 it is the query's number.
    pub fn parents(&self) -> Tensor<1, Int> {
        self.state.tensor(Field::Parents, self.index.device())
    }

    /// Each beam's node in the index, with shape `[rows]`. It is -1 for a dead beam (a row that
    /// holds no prefix), whose logits are not read.
    pub fn nodes(&self) -> Tensor<1, Int> {
        self.state.tensor(Field::Nodes, self.index.device())
    }

    /// The index that is searched, whose [`transitions`](DeviceIndex::transitions) name the tokens
    /// that can come next.
    pub fn index(&self) -> &DeviceIndex {
        &self.index
    }

    /// The scoring mode, which decides which logits the search reads. Under [`Scoring::Allowed`],
    /// which sampling implies, it reads only the children's logits, and the other columns may hold
    /// anything.
    pub fn scoring(&self) -> Scoring {
        self.scoring
    }
}
