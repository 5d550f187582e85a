//! Which slow class a checkpoint has, and the arguments that it was saved with.

use serde_json::{Map, Value};

use super::{LLAMA_FILE, T5_FILE, VOCAB_FILE};
use crate::{
    Error,
    hub::CONFIG_FILE,
    table::excerpt,
    text::settings::{ROLES_FILE, SETTINGS_FILE, Settings},
};

pub(super) const ADDED_FILE: &str = "added_tokens.json";
pub(super) const DECLARED: &str = "added_tokens_decoder";
pub(super) const MORE_SPECIAL: &str = "additional_special_tokens";
/// These change tokens in ways that a `tokenizer.json` cannot follow.
const REFUSED: [&str; 5] =
    ["auto_map", "do_lower_case", "from_slow", "sp_model_kwargs", "split_special_tokens"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    T5,
    Llama,
    Bart,
    Gpt2,
    Qwen2,
}

impl Class {
    /// By the name of a class, such as `T5Tokenizer`, or by a `model_type`.
    fn named(name: &str) -> Option<Self> {
        let name = name.trim_end_matches("Fast").trim_end_matches("Tokenizer");
        match &*name.to_ascii_lowercase() {
            "t5" | "mt5" => Some(Self::T5),
            "llama" => Some(Self::Llama),
            "bart" | "roberta" => Some(Self::Bart),
            "gpt2" => Some(Self::Gpt2),
            "qwen2" | "qwen3" => Some(Self::Qwen2),
            _ => None,
        }
    }

    pub fn file(self) -> &'static str {
        match self {
            Self::T5 => T5_FILE,
            Self::Llama => LLAMA_FILE,
            Self::Bart | Self::Gpt2 | Self::Qwen2 => VOCAB_FILE,
        }
    }

    /// The token that has a role where the settings name none.
    pub fn default_token(self, role: &str) -> Option<&'static str> {
        match (self, role) {
            (Self::T5 | Self::Llama | Self::Bart, "eos_token") => Some("</s>"),
            (Self::T5 | Self::Llama | Self::Bart, "unk_token") => Some("<unk>"),
            (Self::T5 | Self::Bart, "pad_token") => Some("<pad>"),
            (Self::Llama | Self::Bart, "bos_token") | (Self::Bart, "cls_token") => Some("<s>"),
            (Self::Bart, "sep_token") => Some("</s>"),
            (Self::Bart, "mask_token") => Some("<mask>"),
            (Self::Gpt2 | Self::Qwen2, "eos_token" | "unk_token")
            | (Self::Gpt2, "bos_token")
            | (Self::Qwen2, "pad_token") => Some("<|endoftext|>"),
            _ => None,
        }
    }
}

pub(super) struct Options {
    pub class: Class,
    pub values: Map<String, Value>,
    /// The content of `added_tokens.json`, where it counts.
    pub numbered: Option<Value>,
    /// Before 4.34, `transformers` dropped the space around each token of that file.
    pub strips_numbered: bool,
    /// The checkpoint's name.
    name: String,
}

impl Options {
    /// `found` is the vocabulary's file, which tells the class if nothing else does.
    pub fn read(settings: &Settings, name: String, found: &str) -> Result<Self, Error> {
        let refuse = |cause| Error::tokenizer(&name, cause);
        let object = |file| match settings.json(file)? {
            Some(Value::Object(values)) => Ok(values),
            Some(_) => Err(refuse(format!("{file} is not a JSON object"))),
            None => Ok(Map::new()),
        };
        let mut values = object(SETTINGS_FILE)?;
        let class = match values.get("tokenizer_class").and_then(Value::as_str) {
            Some(named) => class_of(Some(named), found),
            None => {
                let config = Value::Object(object(CONFIG_FILE)?);
                let named = config["tokenizer_class"].as_str().or(config["model_type"].as_str());
                class_of(named, found)
            }
        };
        let class = class.map_err(refuse)?;
        if let Some(key) = REFUSED.into_iter().find(|&key| values.get(key).is_some_and(is_set)) {
            let cause = format!("{SETTINGS_FILE} sets `{key}`, which is not supported");
            return Err(refuse(cause));
        }

        // Since 4.34 the settings hold all, and the two older files are not read.
        let mut numbered = None;
        if !values.contains_key(DECLARED) {
            for (role, token) in object(ROLES_FILE)? {
                match (values.get_mut(&role), token) {
                    (Some(Value::Array(listed)), Value::Array(more)) => listed.extend(more),
                    (_, token) => drop(values.insert(role, token)),
                }
            }
            numbered = settings.json(ADDED_FILE)?;
        }
        let strips_numbered = numbered.is_some()
            && settings.config_saved_with_it()?.is_none_or(|config| is_before_4_34(&config));
        Ok(Self { class, values, numbered, strips_numbered, name })
    }

    /// As in Python, `null` is false.
    pub fn flag(&self, key: &str, default: bool) -> Result<bool, Error> {
        match self.values.get(key) {
            None => Ok(default),
            Some(Value::Null) => Ok(false),
            Some(&Value::Bool(flag)) => Ok(flag),
            Some(other) => Err(self.expected("true or false", key, other)),
        }
    }

    pub fn is_legacy(&self) -> Result<bool, Error> {
        Ok(self.values.get("legacy").is_none_or(Value::is_null) || self.flag("legacy", true)?)
    }

    /// The roles of the tokens that come before and after every text.
    pub fn frame(&self) -> Result<[Option<&'static str>; 2], Error> {
        let start =
            |default| self.flag("add_bos_token", default).map(|on| on.then_some("bos_token"));
        Ok(match self.class {
            Class::T5 => [None, Some("eos_token")],
            Class::Llama => {
                [start(true)?, self.flag("add_eos_token", false)?.then_some("eos_token")]
            }
            Class::Bart => [Some("cls_token"), Some("sep_token")],
            Class::Gpt2 => [start(false)?, None],
            Class::Qwen2 => [None, None],
        })
    }

    pub fn expected(&self, what: &str, key: &str, got: &Value) -> Error {
        self.error(format!("expected {what} for `{key}`, got {}", excerpt(&got.to_string())))
    }

    pub fn error(&self, cause: String) -> Error {
        Error::tokenizer(&self.name, cause)
    }
}

fn class_of(named: Option<&str>, found: &str) -> Result<Class, String> {
    const KNOWN: &str = "T5Tokenizer, MT5Tokenizer, LlamaTokenizer, BartTokenizer, \
                         RobertaTokenizer, GPT2Tokenizer and Qwen2Tokenizer";
    match (named, found) {
        (Some(named), _) => Class::named(named).ok_or_else(|| {
            format!("{} needs a tokenizer.json; only {KNOWN} are read without one", excerpt(named))
        }),
        (None, T5_FILE) => Ok(Class::T5),
        (None, LLAMA_FILE) => Ok(Class::Llama),
        (None, _) => Err(format!(
            "nothing says whose {found} it is: set `tokenizer_class` in {SETTINGS_FILE}"
        )),
    }
}

fn is_before_4_34(config: &Value) -> bool {
    let version = config.get("transformers_version").and_then(Value::as_str).unwrap_or_default();
    let minor = version.strip_prefix("4.").and_then(|rest| rest.split('.').next()?.parse().ok());
    minor.is_some_and(|minor: u32| minor < 34)
}

fn is_set(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => false,
        Value::Object(fields) => !fields.is_empty(),
        _ => true,
    }
}
