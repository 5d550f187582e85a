//! A Hugging Face checkpoint behind a retriever.

use std::{fmt, sync::Arc};

use burn::tensor::Tensor;

use super::{
    InputKind, MAX_QUERY_BEAM, ModelOptions, Query, QueryError, Servable, prompting::Prompting,
};
use crate::{
    BeamSearch, DeviceIndex, Index, Model, ModelError, Step, TreeModel,
    models::{
        CheckpointState,
        t5::T5,
        transformer::{
            Transformer,
            warm_up::{self, Load},
        },
    },
    search::{Children, Expansion},
    text::Tokenizer,
};

/// A search's last calls have few rows and wait for the weights, so more queries share them if their
/// rows take no more than this in the cache.
const CALL_BYTES: usize = 12 << 20;
/// A narrower beam does not bring more queries into a search, as their prompts take memory too.
const NARROWEST_BEAM: usize = 8;
/// What the prompts of one search may take in the cache, were each as long as it may be.
const MAX_PROMPT_BYTES: usize = 4 << 30;
/// What the prefixes of one exact search may take there, were each query to spend its budget.
const MAX_TREE_BYTES: usize = 4 << 30;

fn max_rows(model: &dyn Transformer) -> usize {
    (CALL_BYTES / model.limits().bytes_per_token).clamp(256, 512)
}

/// A Llama, Qwen2, Qwen3, BART, T5 or mT5 with its tokenizer and its prompt, from
/// [`ModelOptions::open_checkpoint`]. Clones share their weights.
///
/// It is a [`Model`] whose queries are tokens, which [`Servable::input`] makes of a [`Query`].
///
/// ```no_run
/// use burn_static::retrieve::{ModelOptions, Query, Servable};
/// use burn_static::{Backend, BeamSearch, Index};
///
/// let (device, index) = (Backend::default().device()?, Index::open("titles.bsi")?);
/// let options = ModelOptions::new().chat(true);
/// let model = options.open_checkpoint("HuggingFaceTB/SmolLM2-135M-Instruct", &device)?;
/// let prompt = model.input(&Query::from_text("Where is the Louvre?"), &index)?;
/// let search = BeamSearch::new(10).length_penalty(0.5);
/// let hits = search.run(&model, &[prompt], &index.to_device(&device)?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Checkpoint {
    pub(crate) network: Arc<dyn Transformer>,
    pub(super) prompting: Arc<Prompting>,
    /// Those that were given, or else saved in its folder.
    pub(super) options: ModelOptions,
}

impl Checkpoint {
    /// The checkpoint's tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.prompting.tokenizer
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Checkpoint").field(&self.tokenizer().name()).finish()
    }
}

impl<Q: AsRef<[u32]>> Model<Q> for Checkpoint {
    type State = CheckpointState;

    fn start(&self, queries: &[Q]) -> Result<CheckpointState, ModelError> {
        CheckpointState::start(&*self.network, queries, self.prompting.max_tokens)
    }

    fn logits(&self, state: &mut CheckpointState, step: &Step) -> Result<Tensor<2>, ModelError> {
        state.logits(&*self.network, self.tokenizer(), step)
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<Q, Tree = CheckpointState>> {
        Some(self)
    }
}

impl<Q: AsRef<[u32]>> TreeModel<Q> for Checkpoint {
    type Tree = CheckpointState;

    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        self.network.output_layer().is_fused_on(index)
    }

    fn begin(&self, queries: &[Q]) -> Result<CheckpointState, ModelError> {
        self.start(queries)
    }

    fn expand(
        &self,
        tree: &mut CheckpointState,
        call: &Expansion,
    ) -> Result<Vec<Children>, ModelError> {
        tree.expand(&*self.network, self.tokenizer(), call)
    }
}

impl Servable for Checkpoint {
    type Input = Vec<u32>;

    const INPUT: InputKind = InputKind::Text;

    fn input_kind(&self) -> InputKind {
        self.prompting.input_kind()
    }

    fn input(&self, query: &Query, index: &Index) -> Result<Vec<u32>, QueryError> {
        self.input_kind().check(query)?;
        let tokens = self.prompting.tokens(query, index)?;
        let checked = self.network.limits().check_input(&tokens, self.prompting.max_tokens);
        checked.map(|()| tokens).map_err(|error| Prompting::refusal(query, error))
    }

    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam).scoring(self.options.saved.scoring.unwrap_or_default())
    }

    fn default_beam(&self) -> usize {
        T5::DEFAULT_BEAM
    }

    fn max_rows(&self) -> usize {
        max_rows(&*self.network)
    }

    fn max_queries(&self) -> usize {
        let tokens = MAX_PROMPT_BYTES / self.network.limits().bytes_per_token;
        (tokens / self.prompting.max_tokens).clamp(1, self.max_rows() / NARROWEST_BEAM)
    }

    fn max_tree_rows(&self) -> usize {
        MAX_TREE_BYTES / self.network.limits().bytes_per_token
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        self.network.limits().check_index(index.index(), self.tokenizer())?;
        Ok(index)
    }

    fn warm_up(&self, index: &DeviceIndex, queries: usize) -> Result<(), ModelError> {
        let load = Load { queries, tokens: self.prompting.max_tokens, rows: MAX_QUERY_BEAM };
        warm_up::run(&*self.network, index, load)
    }
}

impl Servable for T5 {
    type Input = Vec<u32>;

    const INPUT: InputKind = InputKind::Text;

    fn input(&self, query: &Query, _: &Index) -> Result<Vec<u32>, QueryError> {
        let text = query.text.as_deref().unwrap_or_default();
        self.encode(text).map_err(|error| QueryError::invalid("text", error))
    }

    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam).scoring(self.scoring)
    }

    fn default_beam(&self) -> usize {
        Self::DEFAULT_BEAM
    }

    fn max_rows(&self) -> usize {
        max_rows(&*self.network)
    }

    fn max_queries(&self) -> usize {
        self.max_rows() / NARROWEST_BEAM
    }

    fn max_tree_rows(&self) -> usize {
        MAX_TREE_BYTES / self.network.limits().bytes_per_token
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        self.check_index(index.index())?;
        Ok(index)
    }

    fn warm_up(&self, index: &DeviceIndex, queries: usize) -> Result<(), ModelError> {
        let load = Load { queries, tokens: self.max_tokens, rows: MAX_QUERY_BEAM };
        warm_up::run(&*self.network, index, load)
    }
}
