//! Hugging Face T5 and mT5 checkpoints: the original and the gated variant, tied or untied.

mod config;
mod decode;
mod load;
pub(crate) mod network;
mod new;
mod positions;

use std::{fmt, path::Path, sync::Arc};

use burn::tensor::Device;
use config::Config;
use network::Network;
use new::Size;

pub use super::transformer::{CheckpointError as T5Error, CheckpointState as T5State};
use super::transformer::{
    Transformer, config::ConfigFile, loader::Origin, matrix::Precision, save::save,
};
use crate::{hub::Source, index::Index, search::Scoring, text::Tokenizer};

/// A T5 and its tokenizer, as a [`Model`](crate::Model) whose queries are tokens. It computes in
/// f32, and clones share their weights.
///
/// ```no_run
/// use burn_static::{Backend, BeamSearch, Index, models::t5::T5};
///
/// let device = Backend::default().device()?;
/// let model = T5::open("google/flan-t5-small", &device)?;
/// let index = Index::open("titles.bsi")?.to_device(&device)?;
/// let hits = BeamSearch::new(10).run(&model, &[model.encode("where is the louvre?")?], &index)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct T5 {
    pub(crate) network: Arc<Network>,
    tokenizer: Tokenizer,
    pub(crate) max_tokens: usize,
    pub(crate) truncate: bool,
    pub(crate) scoring: Scoring,
}

impl T5 {
    /// The default of [`max_tokens`](Self::max_tokens): the length that T5 was trained on.
    pub const DEFAULT_MAX_TOKENS: usize = 512;
    /// At this length, one query's attention weights take 0.5 GB of a GPU in `t5-small`.
    pub(crate) const MOST_TOKENS: usize = 4096;
    /// The beam width of a query that sets none, unless its `top_k` is larger.
    pub const DEFAULT_BEAM: usize = 10;

    /// Opens the checkpoint in a folder, or `OWNER/MODEL[@REVISION]` on the Hugging Face hub.
    /// `docs/checkpoints.md` has the files that it may consist of.
    pub fn open(name_or_folder: impl AsRef<Path>, device: &Device) -> Result<Self, T5Error> {
        let source = Source::new(name_or_folder.as_ref())?;
        let file = ConfigFile::open(&source)?;
        // Before the tokenizer, so that another architecture is named as such.
        Config::new(&file)?;
        let tokenizer = Tokenizer::from_source(&source)?;
        let device = device.clone().without_autodiff();
        Ok(Self::new(
            Network::load(file, Origin::Files(&source, &device, Precision::F32))?,
            tokenizer,
        ))
    }

    /// A small T5 with random weights, to train from nothing: 2 layers on each side, 128 wide.
    pub fn small(tokenizer: Tokenizer, seed: u64, device: &Device) -> Result<Self, T5Error> {
        Ok(Self::new(Network::new(Size::SMALL, &tokenizer, seed, device)?, tokenizer))
    }

    /// The T5 of TIGER (Rajput et al., 2023) with random weights: 4 layers on each side, 128 wide.
    pub fn tiger(tokenizer: Tokenizer, seed: u64, device: &Device) -> Result<Self, T5Error> {
        Ok(Self::new(Network::new(Size::TIGER, &tokenizer, seed, device)?, tokenizer))
    }

    fn new(network: Network, tokenizer: Tokenizer) -> Self {
        Self {
            network: Arc::new(network),
            tokenizer,
            max_tokens: Self::DEFAULT_MAX_TOKENS,
            truncate: false,
            scoring: Scoring::default(),
        }
    }

    /// Whether `name_or_folder` is for [`open`](Self::open): a folder with a `config.json`, or a
    /// hub name. It reads no file and asks no server.
    pub fn is_checkpoint(name_or_folder: impl AsRef<Path>) -> bool {
        Source::is_checkpoint(name_or_folder.as_ref())
    }

    /// Sets the most tokens in a query, the end token included. Memory grows with its square.
    #[must_use]
    pub fn max_tokens(self, max_tokens: usize) -> Self {
        Self { max_tokens, ..self }
    }

    /// Makes [`encode`](Self::encode) cut the end off a long text, where by default it refuses it.
    #[must_use]
    pub fn truncate(self, truncate: bool) -> Self {
        Self { truncate, ..self }
    }

    /// Sets how a [`Retriever`](crate::retrieve::Retriever) scores this model's tokens. The
    /// default gives the scores of `transformers`.
    #[must_use]
    pub fn scoring(self, scoring: Scoring) -> Self {
        Self { scoring, ..self }
    }

    /// The checkpoint's tokenizer.
    pub fn tokenizer(&self) -> &Tokenizer {
        &self.tokenizer
    }

    /// The query for `text`.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>, T5Error> {
        let tokens = match self.truncate {
            true => self.tokenizer.encode_cut(text.trim(), self.max_tokens)?,
            false => self.tokenizer.encode(text)?,
        };
        self.network.limits().check_input(&tokens, self.max_tokens).map(|()| tokens)
    }

    /// Writes a checkpoint that [`open`](Self::open) and `transformers` load. Each file is
    /// replaced atomically.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<(), T5Error> {
        save(&self.network.portable(), &self.tokenizer, folder.as_ref())
    }

    pub(crate) fn check_index(&self, index: &Index) -> Result<(), T5Error> {
        self.network.limits().check_index(index, &self.tokenizer)
    }
}

impl fmt::Debug for T5 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("T5").field("config", &self.network.config).finish_non_exhaustive()
    }
}
