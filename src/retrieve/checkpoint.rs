//! A Hugging Face checkpoint behind a retriever.

use std::{any::Any, fmt, path::Path, sync::Arc};

use burn::tensor::{Device, Tensor};

use super::{
    InputKind, Load, ModelOptions, Precision, Query, QueryError, Servable, prompting::Prompting,
    servable::version_of,
};
use crate::{
    BeamSearch, DeviceIndex, Error, ErrorKind, ExactSearch, Index, Model, ModelError, Step,
    TreeModel,
    hub::Source,
    models::{
        CheckpointState, same_ids,
        sharing::{Owner, Sharing},
        t5::new::{Size, random_t5},
        transformer::{
            Network,
            prefix_cache::{Prompt, common_start},
            runner::{self, Runner},
            save::save,
        },
    },
    search::{
        Children, Expansion,
        schedule::{Schedule, Searched},
    },
    text::Tokenizer,
};

/// The size of the prefix cache when the model is used without a retriever.
const CACHE_BYTES: usize = 256 << 20;
/// The default search's budget in rows for each hit requested, counting at least ten hits. A
/// confident model proves its hits with about half of that.
const ROWS_PER_HIT: usize = 16;

/// A Hugging Face checkpoint (Llama, Qwen2, Qwen3, BART, T5 or mT5) with its tokenizer and its
/// prompt. [`ModelOptions::open_checkpoint`] opens one. Clones share their weights.
///
/// It is a [`Model`] whose queries are sequences of tokens. [`Servable::input`] turns a [`Query`]
/// into such a sequence.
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
    pub(crate) network: Arc<Network>,
    pub(crate) runner: Arc<dyn Runner>,
    pub(super) prompting: Arc<Prompting>,
    /// The options that the caller gave, or else those saved in the checkpoint's folder.
    pub(super) options: ModelOptions,
    /// The Semantic IDs that the model was trained on, if its folder records them.
    pub(super) learned_ids: Option<Index>,
    /// The tokens that its template begins every prompt with, once it is bound to an index.
    pub(super) template_start: Arc<[u32]>,
    /// Set for one search of a retriever.
    pub(super) sharing: Option<Sharing>,
}

impl Checkpoint {
    /// The width of a beam search that sets none, unless its `top_k` is larger.
    const DEFAULT_BEAM: usize = 10;

    /// Opens a checkpoint as [`ModelOptions::open_checkpoint`] does, with only the settings saved
    /// in its folder.
    pub fn open(name_or_folder: impl AsRef<Path>, device: &Device) -> Result<Self, Error> {
        ModelOptions::new().open_checkpoint(name_or_folder, device)
    }

    /// Creates a small T5 with random weights, to train from scratch: 2 encoder layers and 2
    /// decoder layers, 128 wide.
    pub fn small(tokenizer: Tokenizer, seed: u64, device: &Device) -> Result<Self, Error> {
        Self::new(random_t5(Size::SMALL, &tokenizer, seed, device)?, tokenizer)
    }

    /// Creates the T5 of TIGER (Rajput et al., 2023) with random weights: 4 encoder layers and 4
    /// decoder layers, 128 wide.
    pub fn tiger(tokenizer: Tokenizer, seed: u64, device: &Device) -> Result<Self, Error> {
        Self::new(random_t5(Size::TIGER, &tokenizer, seed, device)?, tokenizer)
    }

    pub(crate) fn new(network: Network, tokenizer: Tokenizer) -> Result<Self, Error> {
        let network = Arc::new(network);
        ModelOptions::new().assemble(runner::for_network(&network)?, network, tokenizer, None)
    }

    /// Whether `name_or_folder` looks like a checkpoint for [`open`](Self::open), such as a folder
    /// with a `config.json` or a hub name. It reads no file and contacts no server.
    pub fn is_checkpoint(name_or_folder: impl AsRef<Path>) -> bool {
        Source::is_checkpoint(name_or_folder.as_ref())
    }

    /// The checkpoint's tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.prompting.tokenizer
    }

    /// The fields of a query that the model's prompt reads.
    pub fn input_kind(&self) -> InputKind {
        self.prompting.input_kind()
    }

    /// Tokenises `text` as a query, inside the prompt if there is one. For a prompt that reads a
    /// history, use [`Servable::input`].
    pub fn encode(&self, text: &str) -> Result<Vec<u32>, Error> {
        let tokens = self.prompting.of_text(text)?;
        self.network.limits.check_input(&tokens, self.prompting.max_tokens).map(|()| tokens)
    }

    /// Writes the weights and the tokenizer, as a checkpoint that [`open`](Self::open) and
    /// `transformers` load. Each file is replaced atomically.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<(), Error> {
        self.check_exact("cannot be saved: open the model in f32")?;
        save(&self.network.portable(), self.tokenizer(), folder.as_ref())
    }

    /// Refuses weights that have been rounded, for this `reason`.
    pub(crate) fn check_exact(&self, reason: &'static str) -> Result<(), Error> {
        match self.network.stored.precision {
            Precision::F32 => Ok(()),
            precision => Err(precision.refusal(reason)),
        }
    }

    fn prompts(&self, queries: &[impl AsRef<[u32]>]) -> Result<Vec<Prompt>, ModelError> {
        let mut prompts = Vec::with_capacity(queries.len());
        for (at, tokens) in queries.iter().map(AsRef::as_ref).enumerate() {
            self.network.limits.check_input(tokens, self.prompting.max_tokens)?;
            prompts.push(Prompt {
                tokens: tokens.into(),
                owner: self.sharing.as_ref().map_or(Owner::Process, |sharing| sharing.owners[at]),
                public: common_start(tokens, &self.template_start),
            });
        }
        if prompts.is_empty() { Err("there are no queries".into()) } else { Ok(prompts) }
    }

    /// `model`, if it is a checkpoint.
    pub(super) fn downcast(model: &dyn Any) -> Option<&Self> {
        model.downcast_ref()
    }

    fn check_index(&self, index: &DeviceIndex) -> Result<(), Error> {
        // An index of bare token numbers is the caller's own business.
        match self.tokenizer().check(index.index()) {
            Err(error) if error.kind() != ErrorKind::NoTokenizer => Err(error),
            _ => self.network.limits.check_id_length(index.index()),
        }
    }

    fn check_index_once(
        &self,
        state: &mut CheckpointState,
        index: &DeviceIndex,
    ) -> Result<(), Error> {
        if !state.has_checked_index {
            self.check_index(index)?;
            state.has_checked_index = true;
        }
        Ok(())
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
        let cache_bytes = self.sharing.as_ref().map_or(CACHE_BYTES, |sharing| sharing.cache_bytes);
        let decoding = self.runner.clone().start(self.prompts(queries)?, cache_bytes);
        Ok(CheckpointState { decoding, has_checked_index: false })
    }

    fn logits(&self, state: &mut CheckpointState, step: &Step) -> Result<Tensor<2>, ModelError> {
        self.check_index_once(state, step.index())?;
        state.decoding.logits(step)
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<Q, Tree = CheckpointState>> {
        Some(self)
    }

    fn search_whole(&self, queries: &[Q], schedule: &Schedule) -> Result<Option<Searched>, Error> {
        let refused = |cause| Error::model_failed(0, cause);
        let prompts = self.prompts(queries).map_err(refused)?;
        self.check_index(&schedule.index).map_err(|error| refused(error.into()))?;
        self.runner.search_whole(prompts, schedule)
    }
}

impl<Q: AsRef<[u32]>> TreeModel<Q> for Checkpoint {
    type Tree = CheckpointState;

    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        self.runner.prefers_tree(index)
    }

    fn begin(&self, queries: &[Q]) -> Result<CheckpointState, ModelError> {
        self.start(queries)
    }

    fn expand(
        &self,
        tree: &mut CheckpointState,
        call: &Expansion,
    ) -> Result<Vec<Children>, ModelError> {
        self.check_index_once(tree, call.index())?;
        tree.decoding.expand(call)
    }
}

impl Servable for Checkpoint {
    type Input = Vec<u32>;

    /// A checkpoint can read both text and a history. Its prompt may use only one of them, as
    /// [`input_kind`](Self::input_kind) tells.
    const INPUT: InputKind = InputKind::TextAndHistory;

    fn input(&self, query: &Query, index: &Index) -> Result<Vec<u32>, QueryError> {
        InputKind::check(self, query)?;
        let tokens = self.prompting.tokens(query, index)?;
        let checked = self.network.limits.check_input(&tokens, self.prompting.max_tokens);
        checked.map(|()| tokens).map_err(|error| Prompting::refusal(query, error))
    }

    fn reads_messages(&self) -> bool {
        true
    }

    fn version(&self) -> String {
        let stored = &self.network.stored;
        let settings = serde_json::json!([
            stored.config,
            format!("{:?}", stored.precision),
            self.options.saved,
            self.tokenizer().identity(),
            self.prompting.prompt.as_ref().map(|prompt| &prompt.chat_source),
        ]);
        let settings = settings.to_string();
        version_of(stored.checksum.map(|it| blake3::keyed_hash(it.as_bytes(), settings.as_bytes())))
    }

    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam).scoring(self.options.saved.scoring.unwrap_or_default())
    }

    fn default_beam(&self) -> usize {
        Self::DEFAULT_BEAM
    }

    fn max_rows(&self) -> usize {
        self.runner.batch_limits().rows
    }

    fn max_queries(&self) -> usize {
        self.runner.batch_limits().queries
    }

    fn default_budget(&self, top_k: usize) -> Option<usize> {
        Some((ROWS_PER_HIT * top_k.max(10)).min(ExactSearch::DEFAULT_BUDGET))
    }

    fn has_room(&self, prompts: &[Vec<u32>], prefixes: usize) -> bool {
        let tokens = prompts.iter().map(|prompt| prompt.len() + prefixes).sum();
        self.runner.has_room(prompts.len(), tokens)
    }

    fn search_bytes(&self, prompts: &[Vec<u32>], load: Load, index: &Index) -> usize {
        let lengths = Vec::from_iter(prompts.iter().map(Vec::len));
        self.runner.search_bytes(&lengths, load, index.max_length())
    }

    fn guess_tokens(&self, query: &Query, index: &Index) -> usize {
        let of_text = query.text_bytes() / 4;
        let of_history = query.history.as_ref().map_or(0, Vec::len) * index.min_length();
        (of_text + of_history).min(self.prompting.max_tokens)
    }

    fn sharing(&self, sharing: Sharing) -> Option<Self> {
        Some(Self { sharing: Some(sharing), ..self.clone() })
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        self.network.limits.check_index(index.index(), self.tokenizer())?;
        if let Some(learned) = &self.learned_ids {
            same_ids::check(learned, index.index())?;
        }
        self.template_start = self.prompting.template_start(index.index()).into();
        Ok(index)
    }

    fn warm_up(&self, index: &DeviceIndex, _: usize) -> Result<(), ModelError> {
        Ok(self.runner.warm_up(index, self.prompting.max_tokens)?)
    }
}
