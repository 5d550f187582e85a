//! A PEFT adapter, as changes to its base model's tensors.
//!
//! The reference is what a `PeftModel` computes. `merge_and_unload` differs from that where it
//! changes one of two tied layers.

mod change;
mod config;
pub(super) mod low_rank;
mod names;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

pub(super) use change::Change;
use config::Config;

use super::{
    files,
    names::{OUTPUT, OUTPUT_BIAS},
    prefix::Landmark,
    stored::Tensors,
};
use crate::{Error, hub::Source, models::transformer::config::ConfigFile};

const FILES: [&str; 2] = ["adapter_model.safetensors", "adapter_model.bin"];

pub(in super::super) struct Adapter {
    config: Config,
    /// The file of its weights.
    path: PathBuf,
    /// The changes that have not been taken yet, by the name of the base's tensor.
    changes: BTreeMap<String, Change>,
    /// Whether its vocabulary has another size than the base's.
    pub(super) is_resized: bool,
    /// Whether `transformers` may have tied the layers whatever `config.json` says, as version 5
    /// does with every T5.
    may_be_tied: bool,
}

impl Adapter {
    /// It reads no tensor's values.
    pub fn open(source: &Source, config: &Path) -> Result<Self, Error> {
        let config = Config::read(config)?;
        let path = files::first_of(source, &FILES)?.ok_or_else(|| source.missing(FILES[0]))?;
        let changes = names::changes(&files::open(source, &path)?, &config)?;
        if changes.is_empty() {
            return Err(Error::malformed(&path, "it holds no tensors"));
        }
        Ok(Self { config, path, changes, is_resized: false, may_be_tied: false })
    }

    /// The number of tokens, if it is not that of the `base`.
    pub fn vocab_size(&self, base: Option<u64>) -> Option<u64> {
        let (mut saved, mut needed) = (None, 0);
        for (_, change) in self.changes.iter().filter(|(name, _)| has_token_rows(name)) {
            saved = saved.or(change.replacement().and_then(|stored| stored.shape.first()));
            for &token in change.rows.iter().flat_map(|rows| &rows.tokens) {
                needed = needed.max((token as u64).saturating_add(1));
            }
        }
        match saved {
            Some(&rows) => Some(rows as u64).filter(|&rows| Some(rows) != base),
            None => base.filter(|&base| needed > base).map(|_| needed),
        }
    }

    /// Refuses a `base` that it was not made for, before any values are read.
    pub(super) fn fit(&mut self, base: &Tensors, file: &ConfigFile) -> Result<(), Error> {
        self.is_resized = self.vocab_size(file.json["vocab_size"].as_u64()).is_some();
        let is_old = self.config.peft_version.is_none();
        self.may_be_tied = file.model_type().ends_with("t5") && !is_old;
        if base.contains_key(Landmark::BARE_BART) {
            for (name, change) in std::mem::take(&mut self.changes) {
                self.changes.insert(name.strip_prefix("model.").unwrap_or(&name).into(), change);
            }
        }
        for (name, change) in &self.changes {
            let Some(stored) = change.delta().or(change.replacement()) else { continue };
            // A file may leave out what is tied.
            if !base.contains_key(name) && !has_token_rows(name) && name != OUTPUT_BIAS {
                return Err(stored.error(format!("is for {name}, which the base model lacks")));
            }
            if is_old
                && file.json["scale_embedding"] == true
                && has_token_rows(name)
                && name != OUTPUT
                && change.delta().is_some()
            {
                let fault = "changes scaled embeddings, which PEFT before 0.18 did not scale";
                return Err(stored.error(fault));
            }
        }
        self.check_complete(base)
    }

    /// Refuses a file that lacks what its configuration says was trained.
    fn check_complete(&self, base: &Tensors) -> Result<(), Error> {
        let lacks = |what: String| {
            let reason = format!("it lacks {what}, which adapter_config.json says was trained");
            Err(Error::malformed(&self.path, reason))
        };
        for name in base.keys().map(String::as_str).chain([OUTPUT]) {
            let layer = name.rsplit_once('.').map_or("", |(layer, _)| layer);
            let is_named = |end: &String| layer == end || layer.ends_with(&format!(".{end}"));
            if self.config.modules_to_save.iter().flatten().any(is_named) && !self.replaces(name) {
                return lacks(format!("tensor {name}"));
            }
        }
        let has_rows = self.changes.values().any(|change| change.rows.is_some());
        if self.config.trainable_token_indices.is_some() && !has_rows {
            return lacks("the tensor trainable_tokens_delta".into());
        }
        Ok(())
    }

    pub(super) fn replaces(&self, name: &str) -> bool {
        self.changes.get(name).is_some_and(|change| change.replacement().is_some())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<Change> {
        self.changes.remove(name)
    }

    /// Gives the trained rows of the `main` embeddings to the `layers` that are tied to them. PEFT
    /// saves them once. `table` has the values that they started from.
    pub(super) fn tie_rows(
        &self,
        main: &Change,
        layers: Vec<&mut Change>,
        table: &[f32],
        tied: bool,
    ) -> Result<(), Error> {
        let Some(rows) = &main.rows else { return Ok(()) };
        // Unless they are tied, no token goes through a T5's rows, and training cannot move them.
        let tied = tied || self.may_be_tied && rows.are_trained(table)?;
        let differs =
            |layer: &&mut Change| layer.rows.as_ref().is_some_and(|own| own.tokens != rows.tokens);
        if !tied || layers.iter().any(differs) {
            return Ok(());
        }
        for layer in layers.into_iter().filter(|layer| layer.rows.is_none()) {
            if let Some(other) = layer.delta().or(layer.copy.as_ref()) {
                return Err(other.error("changes a layer that trained tokens' rows are tied to"));
            }
            layer.rows = Some(rows.clone());
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        let mut left = self.changes.values();
        let unused = left.find_map(|change| change.delta().or(change.replacement()));
        unused.map_or(Ok(()), |stored| Err(stored.extra()))
    }
}

/// Whether the tensor has a row for each token.
fn has_token_rows(name: &str) -> bool {
    name == OUTPUT || ["shared.weight", "embed_tokens.weight"].iter().any(|end| name.ends_with(end))
}
