//! A checkpoint's `config.json`, before an architecture gives it a meaning.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    layers::{Activation, Swish},
    weights::Adapter,
};
use crate::{
    Error, ErrorKind,
    hub::{CONFIG_FILE, GENERATION_FILE, Source, read, without_bom},
};

const VOCAB_SIZE: &str = "vocab_size";
const START_TOKEN: &str = "decoder_start_token_id";
/// No size in a configuration is larger, so that products of two cannot overflow.
const MAX_SIZE: usize = 1 << 24;

pub(crate) struct ConfigFile {
    pub json: Value,
    pub path: PathBuf,
}

impl ConfigFile {
    /// For an adapter it is the base model's, with the size of the adapter's vocabulary.
    pub fn open(source: &Source) -> Result<Self, Error> {
        let Some(found) = source.adapter()? else {
            return Self::read(&source.require(CONFIG_FILE)?);
        };
        let mut file = Self::open(&found.base)?;
        let adapter = Adapter::open(source, &found.config)?;
        if let Some(fields) = file.json.as_object_mut()
            && let Some(size) = adapter.vocab_size(fields.get(VOCAB_SIZE).and_then(Value::as_u64))
        {
            fields.insert(VOCAB_SIZE.into(), size.into());
        }
        Ok(file)
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes = read(path)?;
        let json = serde_json::from_slice(without_bom(&bytes));
        Ok(Self { json: json.map_err(|error| Error::malformed(path, error))?, path: path.into() })
    }

    pub fn model_type(&self) -> &str {
        self.json["model_type"].as_str().unwrap_or_default()
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_path_to_error::deserialize(&self.json).map_err(|error| self.malformed(error))
    }

    pub fn malformed(&self, reason: impl std::fmt::Display) -> Error {
        Error::malformed(&self.path, reason)
    }

    pub fn unsupported(&self, field: &'static str, expected: &'static str) -> Error {
        Error::new(
            ErrorKind::Unsupported,
            format!(
                "unsupported architecture: {field} is {got} in config.json, expected {expected}",
                got = self.json[field]
            ),
        )
    }

    /// Refuses what [`check_stock`](Self::check_stock) does, and a class without an output layer over the vocabulary. Classes
    /// that researchers derive keep their own names, so only the stock ones are refused.
    pub fn check_generates(&self, expected_class: &'static str) -> Result<(), Error> {
        let headless = ["T5EncoderModel", "ForSequenceClass", "ForTokenClass", "ForQuestionAnsw"];
        let classes = self.json["architectures"].to_string();
        if headless.iter().any(|class| classes.contains(class)) {
            return Err(self.unsupported("architectures", expected_class));
        }
        self.check_stock()
    }

    /// Refuses what would make another network of any architecture.
    pub fn check_stock(&self) -> Result<(), Error> {
        for field in ["quantization_config", "configuration_files", "per_layer_config"] {
            if !self.json[field].is_null() && self.json[field] != serde_json::json!({}) {
                return Err(self.unsupported(field, "none"));
            }
        }
        // Such code may compute anything, and nothing says that training did not run it.
        let mut classes = self.json["auto_map"].as_object().into_iter().flatten();
        if classes.any(|(class, _)| class.starts_with("AutoModel")) {
            return Err(
                self.unsupported("auto_map", "none: delete it if that code is the stock model's")
            );
        }
        self.require("tie_encoder_decoder", false)
    }

    /// Refuses each other name for a size, which would win in `transformers`, unless it is equal.
    pub fn check_aliases(&self, aliases: &[(&'static str, usize)]) -> Result<(), Error> {
        match aliases
            .iter()
            .find(|&&(alias, size)| !self.json[alias].is_null() && self.json[alias] != size)
        {
            Some((alias, _)) => {
                Err(self.unsupported(alias, "the same as the field that it stands for"))
            }
            None => Ok(()),
        }
    }

    /// Refuses `is_causal` unless it is `expected`. With none, any value changes some attention.
    pub fn check_causal(&self, expected: Option<bool>) -> Result<(), Error> {
        match self.json.get("is_causal") {
            Some(got) if expected.is_none() || got.as_bool() != expected => Err(self.unsupported(
                "is_causal",
                expected.map_or("none", |it| if it { "true" } else { "false" }),
            )),
            _ => Ok(()),
        }
    }

    /// Refuses a switch that is set, and is not as `expected`.
    pub fn require(&self, field: &'static str, expected: bool) -> Result<(), Error> {
        if self.json[field].is_null() || self.json[field] == expected {
            return Ok(());
        }
        Err(self.unsupported(field, if expected { "true" } else { "false" }))
    }

    /// The activation `name`, which follows from `field`.
    pub fn activation(&self, field: &'static str, name: &str) -> Result<Activation, Error> {
        match name {
            "relu" => Ok(Activation::Relu),
            "gelu" => Ok(Activation::Gelu),
            "gelu_new" | "gelu_pytorch_tanh" => Ok(Activation::Swish(Swish::GELU_TANH)),
            "silu" | "swish" => Ok(Activation::Swish(Swish::SILU)),
            _ => Err(self.unsupported(field, "relu, gelu, gelu_new or silu")),
        }
    }

    /// Takes each field's name, its value and the least that it may be.
    pub fn check_sizes(&self, sizes: &[(&str, usize, usize)]) -> Result<(), Error> {
        for &(field, got, least) in sizes {
            if !(least..=MAX_SIZE).contains(&got) {
                let reason = format!("{field} is {got}, and must be from {least} to {MAX_SIZE}");
                return Err(self.malformed(reason));
            }
        }
        Ok(())
    }

    /// Takes the decoder's start token from `generation_config.json`, if this file has none. This
    /// file wins because it is the one that training reads.
    pub fn complete_start_token(&mut self, source: &Source) -> Result<(), Error> {
        if self.json.is_object()
            && self.json[START_TOKEN].is_null()
            && let Some(path) = source.find(GENERATION_FILE)?
        {
            let generation = Self::read(&path)?;
            let token = &generation.json[START_TOKEN];
            if !token.is_null() && !token.is_u64() {
                return Err(generation.malformed(format!("{START_TOKEN} is {token}, not a token")));
            }
            self.json[START_TOKEN] = token.clone();
        }
        Ok(())
    }
}
