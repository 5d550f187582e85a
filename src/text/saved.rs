//! The files that a tokenizer is saved as.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tokenizers::PreTokenizerWrapper;

use super::{
    Tokenizer,
    frame::FIRST_FRAME,
    settings::{CHAT_FILE, SETTINGS_FILE, Settings},
    tokenizer::FILE,
};
use crate::Error;

/// Each role of a special token, and the token that usually has it where a class implies one.
pub(super) const ROLES: [(&str, Option<&str>); 7] = [
    ("bos_token", None),
    ("eos_token", None),
    ("unk_token", Some("<unk>")),
    ("sep_token", None),
    ("pad_token", Some("<pad>")),
    ("cls_token", None),
    ("mask_token", Some("<mask>")),
];
/// The settings that change no token of a text.
const KEPT: [&str; 4] =
    ["model_max_length", "padding_side", "truncation_side", "clean_up_tokenization_spaces"];

impl Tokenizer {
    /// The name and content of each file that a saved model needs. For a decoder-only model from
    /// the hub, the first call may download the chat template.
    pub(crate) fn files(&self) -> Result<Vec<(&'static str, Vec<u8>)>, Error> {
        // A tokenizer that adds an end token works without its settings, so it needs no network.
        let source = match self.parts.end.is_empty() {
            true => self.parts.settings.clone(),
            false => self.parts.settings.local(),
        };
        let mut files = vec![(FILE, self.parts.file.clone())];
        let mut settings = self.settings_to_save(&source)?;
        if let Some(template) = source.chat_template()? {
            settings["chat_template"] = template.as_str().into();
            files.push((CHAT_FILE, template.into_bytes()));
        }
        files.push((SETTINGS_FILE, format!("{settings:#}\n").into_bytes()));
        Ok(files)
    }

    /// The class is the generic one, since `transformers` rebuilds a model's own class from the
    /// vocabulary and the settings, and then gives other tokens than `tokenizer.json`.
    fn settings_to_save(&self, source: &Settings) -> Result<Value, Error> {
        let added = self.inner().get_added_vocabulary();
        let mut settings = json!({
            "tokenizer_class": "PreTrainedTokenizerFast",
            "model_input_names": ["input_ids", "attention_mask"],
            "added_tokens_decoder": BTreeMap::from_iter(added.get_added_tokens_decoder()),
        });
        let old = source.json(SETTINGS_FILE)?.unwrap_or_default();
        for key in KEPT {
            if let Some(value) = old.get(key) {
                settings[key] = value.clone();
            }
        }
        for (role, usual) in ROLES {
            let usual = usual.filter(|token| added.is_special_token(token));
            if let Some(token) = source.special_token(role)?.as_deref().or(usual) {
                settings[role] = token.into();
            }
        }
        settings["eos_token"] = self.end_token_in(source)?.into();
        if let Some(frame) = &self.parts.first_frame {
            settings[FIRST_FRAME] = json!(frame);
        }
        // Version 4 overwrites the file's own value with this one.
        if let Some(PreTokenizerWrapper::ByteLevel(bytes)) = self.inner().get_pre_tokenizer() {
            settings["add_prefix_space"] = bytes.add_prefix_space.into();
        }
        Ok(settings)
    }
}
