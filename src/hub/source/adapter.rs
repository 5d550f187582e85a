//! Finding an adapter's base model, and which of the two holds each file.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{CONFIG_FILE, HubError, Location, Source, read, refusal, without_bom};

pub(super) const CONFIG: &str = "adapter_config.json";
/// A checkpoint with any of these has a tokenizer. They are in order of preference.
pub(crate) const VOCABULARIES: [&str; 4] =
    ["tokenizer.json", "spiece.model", "tokenizer.model", "vocab.json"];
const TOKENIZER_SETTINGS: [&str; 5] = [
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "merges.txt",
    "chat_template.jinja",
];
const MODEL_SETTINGS: [&str; 2] = [CONFIG_FILE, "generation_config.json"];
/// The hub moved these to `google-t5`, and adapters still record them without an owner.
const FIRST_T5S: [&str; 5] = ["t5-small", "t5-base", "t5-large", "t5-3b", "t5-11b"];

/// What makes a [`Source`] an adapter.
#[derive(Debug)]
pub(crate) struct Adapter {
    /// The path of `adapter_config.json`.
    #[cfg(feature = "checkpoints")]
    pub config: PathBuf,
    pub base: Source,
}

/// How an adapter names its base model.
#[cfg(feature = "checkpoints")]
#[cfg_attr(
    not(all(feature = "train", feature = "checkpoints")),
    expect(dead_code, reason = "only training writes an adapter")
)]
#[derive(Clone)]
pub(crate) struct BaseModel {
    pub name: String,
    pub revision: Option<String>,
}

#[derive(Deserialize)]
struct RecordedBase {
    base_model_name_or_path: Option<String>,
    revision: Option<String>,
}

impl Source {
    /// The adapter, or `None` if this is a whole model. It is an error if the base model cannot be
    /// found.
    pub fn adapter(&self) -> Result<Option<&Adapter>, HubError> {
        if let Some(known) = self.adapter.get() {
            return Ok(known.as_ref());
        }
        let found = match self.adapter_config()? {
            Some(config) => Some(self.with_its_base(config)?),
            None => None,
        };
        Ok(self.adapter.get_or_init(|| found).as_ref())
    }

    /// How an adapter would name this model as its base. `None` if this is an adapter itself, which
    /// cannot be a base.
    #[cfg(feature = "checkpoints")]
    pub fn as_base(&self) -> Result<Option<BaseModel>, HubError> {
        let mut base = BaseModel { name: self.own.name(), revision: None };
        if let Some(file) = self.weights.as_deref().and_then(Path::file_name) {
            base.name = Path::new(&base.name).join(file).display().to_string();
        }
        // PEFT has a field for the revision, but none for a folder in the repository.
        if self.folder().is_none()
            && !base.name.contains(':')
            && let Some((name, revision)) = base.name.split_once('@')
        {
            base = BaseModel { name: name.into(), revision: Some(revision.into()) };
        }
        Ok(self.adapter()?.is_none().then_some(base))
    }

    pub(super) fn adapter_config(&self) -> Result<Option<PathBuf>, HubError> {
        if let Some(name) = self.weights.as_deref().and_then(Path::file_stem)
            && name != "adapter_model"
        {
            return Ok(None);
        }
        self.own.find(CONFIG)
    }

    fn with_its_base(&self, config: PathBuf) -> Result<Adapter, HubError> {
        let own_model = self.folder().filter(|_| self.has_whole_model());
        let base = match self.given_base.as_deref().or(own_model) {
            Some(name) => self.open_base(name).map_err(|why| refusal(name, why))?,
            None => self.recorded_base(&config)?,
        };
        Ok(Adapter {
            #[cfg(feature = "checkpoints")]
            config,
            base,
        })
    }

    fn recorded_base(&self, config: &Path) -> Result<Source, HubError> {
        let bytes = read(config)?;
        let recorded: RecordedBase =
            serde_json::from_slice(without_bom(&bytes)).map_err(|error| refusal(config, error))?;
        let Some(mut name) = recorded.base_model_name_or_path.filter(|name| !name.is_empty())
        else {
            return Err(refusal(config, "it names no base model: give one with --base"));
        };
        if !Path::new(&name).exists() {
            if FIRST_T5S.contains(&name.as_str()) {
                name = format!("google-t5/{name}");
            }
            if let Some(revision) = recorded.revision {
                name = format!("{name}@{revision}");
            }
        }
        self.open_base(Path::new(&name)).map_err(|why| {
            refusal(config, format!("its base model {name} was not found ({why}): give --base"))
        })
    }

    /// The error says why `name` is no base model.
    fn open_base(&self, name: &Path) -> Result<Source, String> {
        let base = Source::new(name).map_err(reason)?;
        base.adapter.get_or_init(|| None);
        // An adapter may have been saved into the folder of its base.
        let is_elsewhere = base.own.name() != self.own.name();
        if is_elsewhere && base.weights.is_none() && base.own.local(CONFIG).is_some() {
            return Err("it is an adapter itself, and adapters are not stacked".into());
        }
        base.require(CONFIG_FILE).map_err(reason)?;
        Ok(base)
    }

    /// The place to look for `file`.
    pub(super) fn holder(&self, file: &str) -> Result<&Location, HubError> {
        if VOCABULARIES.contains(&file) || TOKENIZER_SETTINGS.contains(&file) {
            return self.tokenizer_holder();
        }
        if !MODEL_SETTINGS.contains(&file) {
            return Ok(&self.own);
        }
        // Some trainers leave a copy of the model's settings with an adapter. That is enough for a
        // tokenizer, so it need neither ask the hub whether this is an adapter, nor fail.
        let has_copy = self.own.local(file).is_some();
        if has_copy && self.own.local(CONFIG).is_none() {
            return Ok(&self.own);
        }
        match self.adapter() {
            Ok(Some(adapter)) => Ok(&adapter.base.own),
            // Without the base, a tokenizer of its own tells its architecture by what it adds.
            Err(error)
                if self.given_base.is_some() || !(has_copy || self.has_local_tokenizer()) =>
            {
                Err(error)
            }
            _ => Ok(&self.own),
        }
    }

    /// A tokenizer's files all come from one place, since those of two tokenizers do not mix.
    pub(super) fn tokenizer_holder(&self) -> Result<&Location, HubError> {
        if self.has_local_tokenizer() || self.adapter_config()?.is_none() {
            return Ok(&self.own);
        }
        for file in VOCABULARIES {
            if self.own.find(file)?.is_some() {
                return Ok(&self.own);
            }
        }
        Ok(self.adapter()?.map_or(&self.own, |adapter| &adapter.base.own))
    }

    pub fn has_local_tokenizer(&self) -> bool {
        self.has_any(&VOCABULARIES)
    }

    /// `transformers` 5 applies an adapter to the model in its own folder, if there is one. A
    /// `pytorch_model.bin` there is a trainer's state.
    fn has_whole_model(&self) -> bool {
        self.has_any(&[CONFIG_FILE]) && self.has_any(&Self::WEIGHTS[..2])
    }

    /// The file of the whole model that an adapter in the same folder is applied to.
    #[cfg(feature = "checkpoints")]
    pub fn model_under_adapter(&self) -> Option<PathBuf> {
        let is_used =
            self.folder().is_some() && self.given_base.is_none() && self.has_whole_model();
        Self::WEIGHTS.iter().find_map(|file| self.own.local(file)).filter(|_| is_used)
    }

    fn has_any(&self, files: &[&str]) -> bool {
        files.iter().any(|file| self.own.local(file).is_some())
    }
}

/// The part of `error` that does not repeat the checkpoint's name.
fn reason(error: HubError) -> String {
    match error {
        HubError::MissingFile { file, advice, .. } => format!("it has no {file}{advice}"),
        HubError::Download { cause, .. } => cause,
        HubError::Read { cause, .. } => cause.to_string(),
        _ => "it is neither a folder nor a hub name".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(name: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/checkpoints/data").join(name)
    }

    #[test]
    fn a_given_base_wins_and_names_the_tokenizer_that_comes_from_it() {
        let base = data("v4/llama");
        let (bare, with_tokenizer) = (data("adapters/v5/patterns"), data("adapters/v5/lc-rec"));
        for (adapter, holder) in [(&bare, &base), (&with_tokenizer, &with_tokenizer)] {
            let source = Source::with_base(adapter, Some(&base)).unwrap();
            assert_eq!(source.require(CONFIG_FILE).unwrap(), base.join(CONFIG_FILE));
            assert_eq!(source.require("tokenizer.json").unwrap(), holder.join("tokenizer.json"));
            assert_eq!(Path::new(&source.name()), holder.canonicalize().unwrap());
        }
    }

    #[test]
    fn a_base_for_a_whole_model_is_refused() {
        let model = data("v5/llama");
        let error = Source::with_base(&model, Some(&model)).unwrap_err();
        assert!(reason(error).contains("no adapter"));
    }
}
