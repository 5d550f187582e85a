//! T5 in a search.

use burn::tensor::Tensor;

use super::{T5, T5State};
use crate::{
    models::transformer::{Limits, Transformer, cache::Cache, decode::Rows, linear::Linear},
    search::{Children, Expansion, Model, ModelError, Step, TreeModel},
};

/// A query is its tokens, as [`T5::encode`] gives them.
impl<Q: AsRef<[u32]>> Model<Q> for T5 {
    type State = T5State;

    fn start(&self, queries: &[Q]) -> Result<T5State, ModelError> {
        T5State::start(self, queries, self.max_tokens)
    }

    fn logits(&self, state: &mut T5State, step: &Step) -> Result<Tensor<2>, ModelError> {
        state.logits(self, &self.tokenizer, step)
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<Q, Tree = T5State>> {
        Some(self)
    }
}

impl<Q: AsRef<[u32]>> TreeModel<Q> for T5 {
    type Tree = T5State;

    fn begin(&self, queries: &[Q]) -> Result<T5State, ModelError> {
        self.start(queries)
    }

    fn expand(&self, tree: &mut T5State, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        tree.expand(self, &self.tokenizer, call)
    }
}

impl Transformer for T5 {
    fn limits(&self) -> Limits {
        Limits {
            vocab_size: self.config.vocab_size,
            default_tokens: Self::DEFAULT_MAX_TOKENS,
            // At this length, one query's attention weights take 0.5 GB of a GPU in `t5-small`.
            most_tokens: 4096,
            longest_id: usize::MAX,
            bytes_per_token: self.config.heads().entry_bytes(self.config.decoder_layers()),
        }
    }

    fn trims_text(&self) -> bool {
        true
    }

    fn read_prompts(&self, prompts: &[&[u32]]) -> T5State {
        let (cache, contexts) = self.network.encode(prompts, &self.config);
        T5State::after_encoder(self, cache, contexts, self.config.start_token())
    }

    fn decode(&self, rows: &Rows, cache: &mut Cache) -> Tensor<2> {
        let (own, cross) = (rows.path_only(), rows.context_only());
        self.network.decode(&rows.tokens, &own, &cross, cache, &self.config)
    }

    fn output_layer(&self) -> Linear {
        self.network.output_layer()
    }
}
