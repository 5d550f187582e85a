//! What a checkpoint's other files say about its tokenizer. Each is fetched only when it is needed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;

use crate::{
    Error, ErrorKind,
    hub::{CONFIG_FILE, Source, read, without_bom},
};

pub(super) const SETTINGS_FILE: &str = "tokenizer_config.json";
pub(super) const ROLES_FILE: &str = "special_tokens_map.json";
#[cfg(feature = "checkpoints")]
pub(super) const CHAT_FILE: &str = "chat_template.jinja";
/// The limit on each file of settings, which is room for 300,000 added tokens.
const MAX_BYTES: u64 = 64 << 20;

/// The files around a tokenizer. By default there are none.
#[derive(Clone, Default)]
pub(super) struct Settings {
    source: Option<Source>,
    may_download: bool,
}

impl Settings {
    pub fn new(source: &Source) -> Self {
        Self { source: Some(source.clone()), may_download: true }
    }

    pub fn source(&self) -> Option<&Source> {
        self.source.as_ref()
    }

    /// Only the files that are in the folder or the cache already.
    pub fn local(&self) -> Self {
        Self { may_download: false, ..self.clone() }
    }

    fn find(&self, file: &str) -> Result<Option<PathBuf>, Error> {
        let Some(source) = &self.source else { return Ok(None) };
        Ok(if self.may_download { source.find(file)? } else { source.local(file) })
    }

    /// `None` if there is no such file.
    pub fn json(&self, file: &str) -> Result<Option<Value>, Error> {
        self.find(file)?.map(read_json).transpose()
    }

    /// The `config.json` that was saved with the tokenizer, which for an adapter is not its base's.
    pub fn config_saved_with_it(&self) -> Result<Option<Value>, Error> {
        let Some(source) = &self.source else { return Ok(None) };
        source.find_beside_tokenizer(CONFIG_FILE)?.map(read_json).transpose()
    }

    /// Whether the model is decoder-only, or `None` if the tokenizer was saved without its model.
    pub fn is_decoder_only(&self) -> Result<Option<bool>, Error> {
        let Some(config) = self.json(CONFIG_FILE)? else { return Ok(None) };
        let (kind, classes) = (config["model_type"].as_str(), config["architectures"].to_string());
        let is_causal = kind
            .is_some_and(|kind| kind.starts_with("llama") || kind.starts_with("qwen"))
            || ["ForCausalLM", "LMHeadModel"].iter().any(|class| classes.contains(class));
        Ok(Some(is_causal && config["is_encoder_decoder"] != true))
    }

    /// The token that has a `role` such as `eos_token`.
    pub fn special_token(&self, role: &str) -> Result<Option<String>, Error> {
        for file in [SETTINGS_FILE, ROLES_FILE] {
            let settings = self.json(file)?.unwrap_or_default();
            if let Some(token) = settings.get(role) {
                return Ok(content(token).map(String::from));
            }
        }
        Ok(None)
    }

    /// The end tokens that `config.json` or `generation_config.json` lists.
    pub fn model_end_tokens(&self, file: &str) -> Result<Vec<u32>, Error> {
        let end = self.json(file)?.unwrap_or_default()["eos_token_id"].clone();
        let all = end.as_array().cloned().unwrap_or(vec![end]);
        Ok(all.iter().filter_map(|token| token.as_u64()?.try_into().ok()).collect())
    }
}

#[cfg(feature = "checkpoints")]
impl Settings {
    /// The checkpoint's chat template. `transformers` 4 saves it among the tokenizer's settings,
    /// and version 5 in a file of its own, which takes precedence.
    pub fn chat_template(&self) -> Result<Option<String>, Error> {
        if let Some(path) = self.find(CHAT_FILE)? {
            let template = String::from_utf8(read_up_to(&path, MAX_BYTES)?);
            return template.map(Some).map_err(|_| damaged(path, "it is not UTF-8"));
        }
        let settings = self.json(SETTINGS_FILE)?.unwrap_or_default();
        let mut template = &settings["chat_template"];
        if let Some(named) = template.as_array() {
            let default = named.iter().find(|entry| entry["name"] == "default");
            template = default.map_or(&Value::Null, |entry| &entry["template"]);
        }
        Ok(template.as_str().map(String::from))
    }
}

fn read_json(path: PathBuf) -> Result<Value, Error> {
    let bytes = read_up_to(&path, MAX_BYTES)?;
    let json = serde_json::from_slice(without_bom(&bytes));
    json.map_err(|error| damaged(path, error))
}

/// A token is saved as its text, or as an object with its text and flags.
pub(super) fn content(token: &Value) -> Option<&str> {
    token.as_str().or(token["content"].as_str())
}

/// The content of a file of at most `limit` bytes.
pub(super) fn read_up_to(path: &Path, limit: u64) -> Result<Vec<u8>, Error> {
    let size = fs::metadata(path).map_or(0, |file| file.len());
    if size > limit {
        return Err(damaged(path.into(), format!("it has {size} bytes; the limit is {limit}")));
    }
    let bytes = read(path)?;
    if bytes.starts_with(b"version https://git-lfs") {
        return Err(damaged(path.into(), "it is a Git LFS pointer: run `git lfs pull`"));
    }
    Ok(bytes)
}

pub(super) fn damaged(path: PathBuf, reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Damaged, format!("cannot read {}: {reason}", path.display()))
}
