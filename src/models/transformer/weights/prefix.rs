//! What a wrapper puts before the names of a model's tensors, such as `state_dict.module.`.

use std::{collections::BTreeSet, path::Path};

use super::{
    names::{OUTPUT, OUTPUT_BIAS},
    stored::Tensors,
};
use crate::Error;

/// The most prefixes that a message lists.
const MAX_LISTED: usize = 10;

/// The names of a tensor that a model has exactly once, the longest first.
#[derive(Clone, Copy)]
pub(super) struct Landmark(&'static [&'static str]);

impl Landmark {
    /// In `BartModel`, whose names lack the `model.` of the class that generates.
    pub const BARE_BART: &str = "decoder.embed_positions.weight";

    pub fn of(model_type: &str) -> Self {
        Self(match model_type {
            "t5" | "mt5" => &["decoder.block.0.layer.0.layer_norm.weight"],
            "bert" => &["embeddings.word_embeddings.weight"],
            "bart" => &["model.decoder.embed_positions.weight", Self::BARE_BART],
            _ => &["model.layers.0.input_layernorm.weight"],
        })
    }

    /// The prefix of each such model among `tensors`.
    pub fn prefixes(self, tensors: &Tensors) -> BTreeSet<&str> {
        let mut prefixes = BTreeSet::new();
        for name in tensors.keys() {
            let mut starts = self.0.iter().filter_map(|landmark| name.strip_suffix(landmark));
            prefixes.extend(starts.find(|start| start.is_empty() || start.ends_with('.')));
        }
        prefixes
    }
}

/// Finds the prefix of the model's tensors. It is empty if no model is found, which leaves the
/// architecture to name a missing tensor.
pub(super) fn find(tensors: &Tensors, landmark: Landmark, path: &Path) -> Result<String, Error> {
    let prefixes = landmark.prefixes(tensors);
    // A model without a prefix is the one that `from_pretrained` reads.
    if prefixes.len() > 1 && !prefixes.contains("") {
        let listed: Vec<_> = prefixes.iter().take(MAX_LISTED).collect();
        let reason = format!(
            "it holds {} models, under the prefixes {listed:?}: save the one that you want alone",
            prefixes.len()
        );
        return Err(Error::malformed(path, reason));
    }
    Ok(prefixes.first().copied().unwrap_or_default().into())
}

/// Returns the tensors under `prefix`, with the prefix removed from their names. It logs a warning
/// unless the prefix is empty.
pub(super) fn strip(tensors: Tensors, prefix: &str, path: &Path) -> Result<Tensors, Error> {
    let (mut inside, mut outside) = (Tensors::new(), Vec::new());
    for (name, stored) in tensors {
        match name.strip_prefix(prefix) {
            Some(rest) => drop(inside.insert(rest.into(), stored)),
            None => outside.push(stored),
        }
    }
    if prefix.is_empty() {
        return Ok(inside);
    }
    if let Some(stored) = inside.values().find(|stored| stored.name.contains(".lora_A.")) {
        return Err(stored.error("is of an adapter: save that with PEFT's `save_pretrained`"));
    }
    // The embeddings would serve in silence for a wrapper's own output layer.
    for output in [OUTPUT, OUTPUT_BIAS].into_iter().filter(|&name| !inside.contains_key(name)) {
        if let Some(stored) = outside.iter().find(|stored| stored.name.ends_with(output)) {
            return Err(stored.error(format!("is an output layer outside the model, {prefix:?}")));
        }
    }
    let ignored = match outside.first() {
        Some(first) => format!(", and ignoring {} more, such as {}", outside.len(), first.name),
        None => String::new(),
    };
    tracing::warn!("{}: reading the tensors under the prefix {prefix:?}{ignored}", path.display());
    Ok(inside)
}
