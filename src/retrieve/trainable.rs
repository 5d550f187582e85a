//! What training needs of a checkpoint.

use std::{path::Path, sync::Arc};

use burn::tensor::Device;
use serde_json::{Map, Value, json};

use super::{
    Checkpoint, ModelOptions, Precision, Query,
    options::{HAS_OPTIONS, architecture},
    prompting::Prompting,
};
use crate::{
    Index, Scoring,
    hub::OPTIONS_FILE,
    models::{
        CheckpointError,
        t5::T5,
        transformer::{loader::Origin, save, stored::Stored},
    },
    text::{TextError, Tokenizer},
};

impl ModelOptions {
    /// A [`T5`], such as a new one, with these settings in place of its own.
    pub fn apply_to(&self, model: &T5) -> Result<Checkpoint, CheckpointError> {
        let prompt = self.compile_prompt(model.tokenizer())?;
        let model =
            self.clone().assemble(model.network.clone(), model.tokenizer().clone(), prompt)?;
        if self.precision == Precision::F32 {
            return Ok(model);
        }
        self.precision.check(&model.device())?;
        model.rebuilt(&Stored { precision: self.precision, ..model.network.stored().clone() })
    }
}

impl Checkpoint {
    /// This model with a tokenizer that has the tokens of its own and more, such as one from
    /// [`Tokenizer::with_tags_of`]. Each new token gets embeddings near the mean of the others.
    pub fn with_tokenizer(&self, tokenizer: Tokenizer, seed: u64) -> Result<Self, CheckpointError> {
        self.tokenizer().check_start_of(&tokenizer)?;
        let mut network = self.network.clone();
        let new = self.tokenizer().vocab_size()..tokenizer.vocab_size();
        if !new.is_empty() {
            let mut stored = network.stored().clone();
            stored.add_tokens(new, seed);
            network = self.rebuilt(&stored)?.network;
        }
        let prompt = self.options.compile_prompt(&tokenizer)?;
        self.options.clone().assemble(network, tokenizer, prompt)
    }

    pub(crate) fn of_t5(model: &T5) -> Self {
        let mut options = ModelOptions::new();
        if model.max_tokens != T5::DEFAULT_MAX_TOKENS {
            options = options.max_tokens(model.max_tokens.min(T5::MOST_TOKENS));
        }
        if model.truncate {
            options = options.truncate(true);
        }
        if model.scoring != Scoring::default() {
            options = options.scoring(model.scoring);
        }
        // A `T5` takes any limit on tokens, though its folder can hold none above `MOST_TOKENS`.
        let prompting = Prompting {
            tokenizer: model.tokenizer().clone(),
            prompt: None,
            trims: true,
            max_tokens: model.max_tokens,
            truncate: model.truncate,
        };
        Self { network: model.network.clone(), prompting: Arc::new(prompting), options }
    }

    /// The same architecture and prompt, with other tensors.
    pub(crate) fn rebuilt(&self, stored: &Stored) -> Result<Self, CheckpointError> {
        let file = stored.config_file();
        let network = architecture(&file)?(file, Origin::Memory(stored))?;
        Ok(Self { network, ..self.clone() })
    }

    pub(crate) fn device(&self) -> Device {
        self.network.output_layer().weight.device()
    }

    /// Why a query of this text would be refused, if it would be.
    pub(crate) fn check_text(&self, text: &str, index: &Index) -> Result<(), CheckpointError> {
        let tokens = self.prompting.tokens(&Query::from_text(text), index);
        let refused =
            |error| TextError::Template { name: "the prompt", reason: format!("{error}") };
        self.network.limits().check_input(&tokens.map_err(refused)?, self.prompting.max_tokens)
    }

    /// The settings that are set, as their file has them.
    pub(crate) fn saved_options(&self) -> Map<String, Value> {
        let mut fields = json!(self.options.saved).as_object().cloned().unwrap_or_default();
        fields.retain(|_, value| !value.is_null());
        fields
    }

    /// Writes a folder that needs no settings, and in which IDs are spelled as in `index`.
    pub(crate) fn save(&self, folder: &Path, index: &Index) -> Result<(), CheckpointError> {
        let mut options = self.saved_options();
        options.extend(self.tokenizer().spelling_to_save(index)?);
        save::write(
            &folder.join(OPTIONS_FILE),
            format!("{:#}\n", Value::from(options)).as_bytes(),
        )?;
        let mut stored = self.network.portable();
        stored.config[HAS_OPTIONS] = true.into();
        save::save(&stored, self.tokenizer(), folder)
    }
}
