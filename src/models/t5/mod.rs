//! Hugging Face T5 and mT5 checkpoints: the original and the gated variant, tied or untied.
#![doc = include_str!("../../../docs/models.md")]

mod checkpoint;
mod config;
mod decode;
mod network;
mod positions;
#[cfg(feature = "t5")]
mod tuner;

use std::{fmt, fs, io::Write, path::Path, sync::Arc};

use burn::tensor::Device;
use config::Config;
use network::Network;
#[cfg(feature = "t5")]
pub(crate) use tuner::Tuner;

pub use super::transformer::{CheckpointError as T5Error, CheckpointState as T5State};
use super::transformer::{
    Transformer,
    config::ConfigFile,
    weights::{self, Weights},
};
use crate::{
    atomic_file,
    hub::{CONFIG_FILE, Source},
    index::Index,
    search::Scoring,
    text::{TextError, Tokenizer},
};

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
    config: Arc<Config>,
    network: Network,
    names: Arc<checkpoint::Names>,
    tokenizer: Tokenizer,
    max_tokens: usize,
    truncate: bool,
    pub(crate) scoring: Scoring,
}

impl T5 {
    /// The default of [`max_tokens`](Self::max_tokens): the length that T5 was trained on.
    pub const DEFAULT_MAX_TOKENS: usize = 512;
    /// The beam width of a query that sets none, unless its `top_k` is larger.
    pub const DEFAULT_BEAM: usize = 10;

    /// Opens the checkpoint in a folder, or `OWNER/MODEL[@REVISION]` on the Hugging Face hub. It
    /// needs `config.json`, `tokenizer.json`, and `model.safetensors` or its shards.
    pub fn open(name_or_folder: impl AsRef<Path>, device: &Device) -> Result<Self, T5Error> {
        let source = Source::new(name_or_folder.as_ref())?;
        Self::load(ConfigFile::open(&source)?, &source, None, &device.clone().without_autodiff())
    }

    /// It reads the tokenizer unless it is given.
    pub(crate) fn load(
        mut file: ConfigFile,
        source: &Source,
        tokenizer: Option<&Tokenizer>,
        device: &Device,
    ) -> Result<Self, T5Error> {
        file.complete_start_token(source)?;
        let config = Config::new(&file)?;
        let tokenizer = tokenizer.cloned().map_or_else(|| Tokenizer::from_source(source), Ok)?;
        let built = checkpoint::load(Weights::open(source)?, &config, device)?;
        Ok(Self::new(config, built, tokenizer))
    }

    /// A small T5 with random weights, to train from nothing: 2 layers on each side, 128 wide.
    pub fn small(tokenizer: Tokenizer, seed: u64, device: &Device) -> Result<Self, T5Error> {
        let special = |token: &str| {
            let name = tokenizer.name().into();
            let cause = format!("it has no {token}, which T5 needs");
            tokenizer.token(token).ok_or(TextError::Tokenizer { name, cause })
        };
        let config = Config::small(tokenizer.vocab_size(), special("<pad>")?, special("</s>")?)?;
        let built = checkpoint::random(&config, seed, &device.clone().without_autodiff())?;
        Ok(Self::new(config, built, tokenizer))
    }

    fn new(
        config: Config,
        (network, names): (Network, checkpoint::Names),
        tokenizer: Tokenizer,
    ) -> Self {
        Self {
            config: Arc::new(config),
            network,
            names: Arc::new(names),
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
        self.limits().check_input(&tokens, self.max_tokens).map(|()| tokens)
    }

    /// Writes a checkpoint that [`open`](Self::open) and `transformers` load. Each file is
    /// replaced atomically.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<(), T5Error> {
        let folder = folder.as_ref();
        let failed = |path: &Path| {
            let path = path.to_owned();
            move |cause| T5Error::Write { path, cause }
        };
        let write = |file: &str, bytes: &[u8]| {
            let path = folder.join(file);
            atomic_file::write(&path, |file| file.write_all(bytes)).map_err(failed(&path))
        };
        fs::create_dir_all(folder).map_err(failed(folder))?;
        let path = folder.join(weights::FILE);
        checkpoint::save(&self.network, &self.names, &path).map_err(failed(&path))?;
        self.tokenizer.files().iter().try_for_each(|(file, bytes)| write(file, bytes))?;
        let config = self.config.to_save(self.network.output.is_none());
        write(CONFIG_FILE, format!("{config:#}\n").as_bytes())
    }

    pub(crate) fn check_index(&self, index: &Index) -> Result<(), T5Error> {
        self.limits().check_index(index, &self.tokenizer)
    }
}

impl fmt::Debug for T5 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("T5").field("config", &self.config).finish_non_exhaustive()
    }
}
