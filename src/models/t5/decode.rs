//! T5 in a search, in training and in a file.

use burn::tensor::Tensor;

use super::{T5, T5State, load::EMBEDDINGS, network::Network};
#[cfg(feature = "t5")]
use crate::models::{dropout::Dropout, transformer::teacher::Example};
use crate::{
    DeviceIndex,
    models::transformer::{
        Limits, Transformer,
        cache::Cache,
        decode::Rows,
        encoder_decoder,
        linear::Linear,
        stored::{Stored, Values},
        warm_up::AttentionKind,
        weights::OUTPUT,
    },
    search::{Children, Expansion, Model, ModelError, Step, TreeModel},
};

/// A query is its tokens, as [`T5::encode`] gives them.
impl<Q: AsRef<[u32]>> Model<Q> for T5 {
    type State = T5State;

    fn start(&self, queries: &[Q]) -> Result<T5State, ModelError> {
        T5State::start(&*self.network, queries, self.max_tokens)
    }

    fn logits(&self, state: &mut T5State, step: &Step) -> Result<Tensor<2>, ModelError> {
        state.logits(&*self.network, &self.tokenizer, step)
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<Q, Tree = T5State>> {
        Some(self)
    }
}

impl<Q: AsRef<[u32]>> TreeModel<Q> for T5 {
    type Tree = T5State;

    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        self.network.output.is_fused_on(index)
    }

    fn begin(&self, queries: &[Q]) -> Result<T5State, ModelError> {
        self.start(queries)
    }

    fn expand(&self, tree: &mut T5State, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        tree.expand(&*self.network, &self.tokenizer, call)
    }
}

impl Transformer for Network {
    fn limits(&self) -> Limits {
        Limits {
            vocab_size: self.config.vocab_size,
            default_tokens: T5::DEFAULT_MAX_TOKENS,
            most_tokens: T5::MOST_TOKENS,
            longest_id: usize::MAX,
            bytes_per_token: self.config.heads().entry_bytes(self.config.decoder_layers()),
        }
    }

    fn trims_text(&self) -> bool {
        true
    }

    fn read_prompts(&self, prompts: &[&[u32]]) -> T5State {
        encoder_decoder::read_prompts(self, prompts)
    }

    fn decode(&self, rows: &Rows, cache: &mut Cache) -> Tensor<2> {
        encoder_decoder::decode(self, rows, cache)
    }

    fn output_layer(&self) -> &Linear {
        &self.output
    }

    fn attention_kinds(&self) -> Vec<AttentionKind> {
        let kind = |bias| AttentionKind { heads: self.config.heads(), bias };
        vec![kind(Some(self.encoder_positions.clone())), kind(None)]
    }

    #[cfg(feature = "t5")]
    fn teacher_force(&self, examples: &[Example], dropout: &mut Dropout) -> Tensor<2> {
        encoder_decoder::teacher_force(self, examples, dropout)
    }

    #[cfg(feature = "t5")]
    fn stored(&self) -> &Stored {
        &self.stored
    }

    /// Version 4 scales the output if and only if it is tied, and version 5 never scales an mT5's.
    /// Where that would be wrong, the output layer is saved apart, with the scale in it.
    fn portable(&self) -> Stored {
        let mut stored = self.stored.clone();
        let are_sides_apart = stored.parameters.contains_key(EMBEDDINGS[2]);
        if are_sides_apart {
            stored.untie(EMBEDDINGS[1], EMBEDDINGS[0]);
        }
        let is_scaled = self.config.is_scaled()
            && !are_sides_apart
            && !stored.parameters.contains_key(OUTPUT)
            && stored.config["model_type"] == "t5";
        if !is_scaled {
            let output = stored.untie(OUTPUT, EMBEDDINGS[0]);
            output.values = Values::Flat(output.values.flat() * self.config.output_scale());
        }
        stored.config["scale_decoder_outputs"] = is_scaled.into();
        stored.config["decoder_start_token_id"] = self.config.start_token().into();
        stored
    }
}
