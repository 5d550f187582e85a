//! The added tokens of a `tokenizer.json`, and the repairs that `transformers` makes to them.

use serde_json::{Value, json};
use tokenizers::{AddedToken, Result, Tokenizer};

use super::control::is_tag;

/// Adds the tokens that only `tokenizer_config.json` declares.
pub(super) fn add_declared(tokenizer: &mut Tokenizer, settings: &Value) -> Result<()> {
    let mut missing = Vec::new();
    for (id, token) in settings["added_tokens_decoder"].as_object().into_iter().flatten() {
        let Some(content) = token["content"].as_str() else { continue };
        if !tokenizer.get_added_vocabulary().get_vocab().contains_key(content) {
            missing.push((id.parse::<u32>()?, with_flags(content, token)));
        }
    }
    if !missing.is_empty() {
        missing.sort_by_key(|&(id, _)| id);
        tokenizer.add_tokens(missing.into_iter().map(|(_, token)| token))?;
    }
    Ok(())
}

/// A token with the flags that `saved`, an entry of the settings, gives it.
pub(super) fn with_flags(content: &str, saved: &Value) -> AddedToken {
    let is = |flag: &str| saved[flag] == true;
    let token = AddedToken::from(content, is("special")).normalized(is("normalized"));
    token.lstrip(is("lstrip")).rstrip(is("rstrip")).single_word(is("single_word"))
}

/// The normaliser of older Llama files puts a space before each tag, which then matches only after
/// a space, and is split into pieces elsewhere. Such tags must be matched before it runs.
pub(super) fn keep_tags_whole(tokenizer: &mut Tokenizer) -> Result<()> {
    let mut tags = Vec::from_iter(tokenizer.get_added_tokens_decoder());
    tags.retain(|(_, token)| token.normalized && is_tag(&token.content));
    let Some((id, tag)) = tags.iter().min_by_key(|(id, _)| *id) else { return Ok(()) };
    if !tokenizer.encode_fast(format!("a{}", tag.content), false)?.get_ids().contains(id) {
        tokenizer.add_tokens(tags.into_iter().map(|(_, tag)| tag.normalized(false)))?;
    }
    Ok(())
}

/// The post-processor that puts these tokens, each with its number, before and after a text.
pub(super) fn frame(start: Option<(&str, u32)>, end: Option<(&str, u32)>) -> Value {
    let token = |(token, _): (&str, u32)| json!({"SpecialToken": {"id": token, "type_id": 0}});
    let around = |text: &str| {
        let text = json!({"Sequence": {"id": text, "type_id": 0}});
        Vec::from_iter([start.map(token), Some(text), end.map(token)].into_iter().flatten())
    };
    let mut special = json!({});
    for (token, id) in start.into_iter().chain(end) {
        special[token] = json!({"id": token, "ids": [id], "tokens": [token]});
    }
    let (single, pair) = (around("A"), [around("A"), around("B")].concat());
    json!({"type": "TemplateProcessing", "single": single, "pair": pair, "special_tokens": special})
}
