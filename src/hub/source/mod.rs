//! A checkpoint's files. A PEFT adapter's files come from two places: the adapter and its base
//! model.

pub(super) mod adapter;
mod trainer;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use adapter::Adapter;
pub(crate) use adapter::VOCABULARIES;

use super::{CONFIG_FILE, HubError, cache, location::Location};

/// Where a checkpoint's files are.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    own: Location,
    /// The file that was named in place of its folder.
    weights: Option<PathBuf>,
    /// The base model that the user gave, in place of the one that the adapter records.
    given_base: Option<PathBuf>,
    /// Set when it is first needed, which for a tokenizer may be never.
    adapter: Arc<OnceLock<Option<Adapter>>>,
}

impl Source {
    /// The usual files of weights, the preferred one first. A JSON file lists shards.
    pub const WEIGHTS: [&str; 4] = [
        "model.safetensors",
        "model.safetensors.index.json",
        "pytorch_model.bin",
        "pytorch_model.bin.index.json",
    ];

    /// A folder or a file of weights if one exists at `name`, and otherwise a repository on the
    /// hub.
    pub fn new(name: &Path) -> Result<Self, HubError> {
        if Self::is_weights_file(name) {
            let folder = name.parent().filter(|folder| !folder.as_os_str().is_empty());
            let own = Location::new(folder.unwrap_or(Path::new(".")))?;
            return Ok(Self { weights: Some(name.into()), ..Self::at(own) });
        }
        let source = Self::at(Location::new(name)?);
        if let Some(folder) = source.own.folder()
            && !is_model_folder(folder)
            && !source.has_local_tokenizer()
            && let Some(error) = trainer::choice(folder, CONFIG_FILE)
        {
            return Err(error);
        }
        Ok(source)
    }

    /// Like [`new`](Self::new). With a `base`, `name` must be an adapter.
    pub fn with_base(name: &Path, base: Option<&Path>) -> Result<Self, HubError> {
        let source = Self { given_base: base.map(PathBuf::from), ..Self::new(name)? };
        if base.is_some() && source.adapter_config()?.is_none() {
            let reason = "a base model was given, but this is no adapter with an \
                          adapter_config.json: leave out --base";
            return Err(refusal(name, reason));
        }
        Ok(source)
    }

    fn at(own: Location) -> Self {
        Self { own, weights: None, given_base: None, adapter: Arc::default() }
    }

    /// Whether `name` is for a checkpoint, and not for a recommender. It asks no server.
    #[cfg(feature = "checkpoints")]
    pub fn is_checkpoint(name: &Path) -> bool {
        // A trainer's folder counts, so that opening it lists what it holds. A recommender's has
        // weights and no `config.json`.
        let is_trainers = |folder: &Path| {
            !folder.join(Self::WEIGHTS[0]).exists() && !trainer::checkpoints(folder).is_empty()
        };
        Self::is_weights_file(name)
            || Location::new(name).is_ok_and(|location| {
                location.folder().is_none_or(|it| is_model_folder(it) || is_trainers(it))
            })
    }

    /// Whether `path` is a file with an ending that weights have.
    pub fn is_weights_file(path: &Path) -> bool {
        let endings = ["safetensors", "bin", "pt", "pth", "ckpt"];
        path.extension().is_some_and(|ending| endings.iter().any(|it| ending == *it))
            && path.is_file()
    }

    /// The local folder, or `None` for a checkpoint on the hub.
    pub fn folder(&self) -> Option<&Path> {
        self.own.folder()
    }

    /// The file of weights that the user named, if any.
    #[cfg(feature = "checkpoints")]
    pub fn named_weights(&self) -> Option<&Path> {
        self.weights.as_deref()
    }

    /// Whether it is a folder with a trainer's `checkpoint-N` in it.
    #[cfg(feature = "checkpoints")]
    pub fn has_checkpoints(&self) -> bool {
        self.folder().is_some_and(|folder| !trainer::checkpoints(folder).is_empty())
    }

    /// A name that finds the same tokenizer from any working folder.
    pub fn name(&self) -> String {
        // The adapter's name would not lead to a base that the user gave.
        if self.given_base.is_some()
            && let Ok(holder) = self.tokenizer_holder()
        {
            return holder.name();
        }
        self.own.name()
    }

    /// The path of a file that is in the folder or the cache already.
    pub fn local(&self, file: &str) -> Option<PathBuf> {
        // Whether an uncached repository is an adapter only the hub could say.
        if self.own.local(adapter::CONFIG).is_none() {
            return self.own.local(file);
        }
        self.holder(file).ok()?.local(file)
    }

    /// The path of a file, after downloading it if need be. `None` if there is no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>, HubError> {
        if VOCABULARIES.contains(&file)
            && let Some(path) = self.own.find(file)?
        {
            return Ok(Some(path));
        }
        self.holder(file)?.find(file)
    }

    /// Like [`find`](Self::find), in the place that the tokenizer comes from.
    pub fn find_beside_tokenizer(&self, file: &str) -> Result<Option<PathBuf>, HubError> {
        self.tokenizer_holder()?.find(file)
    }

    /// Like [`find`](Self::find), for a file that must be there.
    pub fn require(&self, file: &str) -> Result<PathBuf, HubError> {
        self.find(file)?.ok_or_else(|| self.missing(file))
    }

    pub fn missing(&self, file: &str) -> HubError {
        let holder = self.holder(file).unwrap_or(&self.own);
        if let Some(error) = holder.folder().and_then(|folder| trainer::choice(folder, file)) {
            return error;
        }
        let advice = match file {
            "tokenizer.json" => ", spiece.model, tokenizer.model or vocab.json",
            "model.safetensors" => ", pytorch_model.bin or other file of weights",
            _ => "",
        };
        let advice = holder.doubt().unwrap_or(advice);
        HubError::MissingFile { name: holder.name(), file: file.into(), advice }
    }
}

pub(crate) fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)
}

/// Reads a file. A small file of the hub's cache is first checked against its hash.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, HubError> {
    cache::check_if_small(path)?;
    fs::read(path).map_err(|cause| HubError::Read { path: path.into(), cause })
}

fn is_model_folder(folder: &Path) -> bool {
    folder.join(CONFIG_FILE).exists() || folder.join(adapter::CONFIG).exists()
}

fn refusal(path: &Path, reason: impl ToString) -> HubError {
    HubError::Read { path: path.into(), cause: io::Error::other(reason.to_string()) }
}
