//! What a checkpoint's other files say about its tokenizer. Each is fetched only when it is needed.

use serde_json::Value;

use super::TextError;
use crate::hub::{CONFIG_FILE, Source, read};

pub(super) const SETTINGS_FILE: &str = "tokenizer_config.json";

/// `None` if there is no such file.
pub(super) fn json(source: &Source, file: &str) -> Result<Option<Value>, TextError> {
    let Some(path) = source.find(file)? else { return Ok(None) };
    let bytes = read(&path)?;
    let json = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes));
    json.map(Some).map_err(|error| TextError::Read { path, cause: error.into() })
}

/// `None` if the tokenizer was saved without its model.
pub(super) fn is_decoder_only(source: &Source) -> Result<Option<bool>, TextError> {
    let Some(config) = json(source, CONFIG_FILE)? else { return Ok(None) };
    let (kind, classes) = (config["model_type"].as_str(), config["architectures"].to_string());
    let is_causal = kind.is_some_and(|kind| kind.starts_with("llama") || kind.starts_with("qwen"))
        || ["ForCausalLM", "LMHeadModel"].iter().any(|class| classes.contains(class));
    Ok(Some(is_causal && config["is_encoder_decoder"] != true))
}

/// The token that has a `role` such as `eos_token`.
pub(super) fn special_token(source: &Source, role: &str) -> Result<Option<String>, TextError> {
    for file in [SETTINGS_FILE, "special_tokens_map.json"] {
        let settings = json(source, file)?.unwrap_or_default();
        if let Some(token) = settings.get(role) {
            return Ok(token.as_str().or(token["content"].as_str()).map(String::from));
        }
    }
    Ok(None)
}

/// The model's end token, or the first of several.
pub(super) fn model_end_token(source: &Source) -> Result<Option<u32>, TextError> {
    let config = json(source, CONFIG_FILE)?.unwrap_or_default();
    let end = &config["eos_token_id"];
    Ok(end.as_u64().or(end[0].as_u64()).and_then(|end| end.try_into().ok()))
}

/// `transformers` 4 saves it among the tokenizer's settings, and version 5 in a file of its own,
/// which wins.
#[cfg(feature = "checkpoints")]
pub(super) fn chat_template(source: &Source) -> Result<Option<String>, TextError> {
    if let Some(path) = source.find("chat_template.jinja")? {
        let template = std::fs::read_to_string(&path);
        return template.map(Some).map_err(|cause| TextError::Read { path, cause });
    }
    let settings = json(source, SETTINGS_FILE)?.unwrap_or_default();
    let mut template = &settings["chat_template"];
    if let Some(named) = template.as_array() {
        let default = named.iter().find(|entry| entry["name"] == "default");
        template = default.map_or(&Value::Null, |entry| &entry["template"]);
    }
    Ok(template.as_str().map(String::from))
}
