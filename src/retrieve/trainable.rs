//! What training needs of a checkpoint.

use std::{path::Path, sync::Arc};

use burn::tensor::Device;
use serde_json::{Map, Value, json};

use super::{Checkpoint, ModelOptions, Precision, Query, options::architecture};
use crate::{
    Error, Index,
    catalog::Date,
    hub::OPTIONS_FILE,
    models::transformer::{loader::Origin, runner, save, stored::Stored, training::Engine},
    text::Tokenizer,
};

impl ModelOptions {
    /// Returns a copy of `model`, such as a new T5, with these settings in place of its current
    /// ones.
    pub fn apply_to(&self, model: &Checkpoint) -> Result<Checkpoint, Error> {
        let model = model.with(self, model.tokenizer().clone())?;
        if self.precision == model.network.stored.precision {
            return Ok(model);
        }
        model.check_exact("cannot be given another precision: open the model in f32")?;
        self.precision.check(&model.device())?;
        model.rebuilt(&Stored { precision: self.precision, ..model.network.stored.clone() })
    }
}

impl Checkpoint {
    /// Returns this model with a larger tokenizer, such as one from [`Tokenizer::with_tags_of`].
    /// The tokenizer must keep every current token. Each new token gets embeddings near the mean of
    /// the others.
    pub fn with_tokenizer(&self, tokenizer: Tokenizer, seed: u64) -> Result<Self, Error> {
        self.tokenizer().check_start_of(&tokenizer)?;
        let new = self.tokenizer().vocab_size()..tokenizer.vocab_size();
        if new.is_empty() {
            return self.with(&self.options, tokenizer);
        }
        let mut stored = self.network.stored.clone();
        stored.add_tokens(new, seed);
        self.rebuilt(&stored)?.with(&self.options, tokenizer)
    }

    /// The same weights, with these settings and this tokenizer.
    fn with(&self, options: &ModelOptions, tokenizer: Tokenizer) -> Result<Self, Error> {
        let prompt = options.compile_prompt(&tokenizer)?;
        options.clone().assemble(self.runner.clone(), self.network.clone(), tokenizer, prompt)
    }

    /// The same architecture and prompt, with other tensors.
    fn rebuilt(&self, stored: &Stored) -> Result<Self, Error> {
        self.built_of(Origin::Memory(stored), stored)
    }

    /// This model with what `engine` has learned so far. An adapter is merged.
    pub(crate) fn trained_by(
        &self,
        engine: &dyn Engine,
        precision: Precision,
        device: &Device,
    ) -> Result<Self, Error> {
        let stored = &Stored { precision, base: None, ..self.network.stored.clone() };
        let changes = |name: &str| engine.change(name)?.applied(&self.network, name);
        self.built_of(Origin::Changed(stored, &changes, device), stored)
    }

    fn built_of(&self, origin: Origin, stored: &Stored) -> Result<Self, Error> {
        let file = stored.config_file();
        let network = Arc::new(architecture(&file)?(file, origin)?);
        Ok(Self { runner: runner::for_network(&network)?, network, ..self.clone() })
    }

    pub(crate) fn trusts_prompts(&self) -> bool {
        self.options.trusted_prompts
    }

    pub(crate) fn last_day(&self) -> Option<Date> {
        self.options.saved.last_day
    }

    pub(crate) fn device(&self) -> Device {
        self.network.output.weight.device()
    }

    /// Why a query would be refused, if it would be.
    pub(crate) fn check_query(&self, query: &Query, index: &Index) -> Result<(), Error> {
        let tokens = query.check().and_then(|()| self.prompting.tokens(query, index));
        let refused = |error| Error::input(format!("the prompt: {error}"));
        self.network.limits.check_input(&tokens.map_err(refused)?, self.prompting.max_tokens)
    }

    /// The settings that are set, as their file has them.
    pub(crate) fn saved_options(&self) -> Map<String, Value> {
        let mut fields = json!(self.options.saved).as_object().cloned().unwrap_or_default();
        fields.retain(|_, value| !value.is_null());
        fields
    }

    /// Saves the settings in `folder`, so that the model opens without any flags and spells IDs as
    /// `index` does. `last_day` is the last day of the log that it was trained on.
    pub(crate) fn save_options(
        &self,
        folder: &Path,
        index: &Index,
        last_day: Option<Date>,
        is_adapter: bool,
    ) -> Result<(), Error> {
        let mut options = self.saved_options();
        if is_adapter {
            options.insert("base_hash".into(), self.network.stored.hash_of_vectors()?.into());
        }
        options.extend(last_day.max(self.last_day()).map(|day| ("last_day".into(), json!(day))));
        options.extend(self.tokenizer().spelling_to_save(index)?);
        save::write(&folder.join(OPTIONS_FILE), format!("{:#}\n", Value::from(options)).as_bytes())
    }
}
