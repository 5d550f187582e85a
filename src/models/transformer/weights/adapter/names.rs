//! From the names of an adapter's tensors to what each does to the base model.

use std::collections::BTreeMap;

use super::{
    change::{Change, Lora, Rows},
    config::Config,
};
use crate::{
    Error,
    models::transformer::weights::stored::{Stored, Tensors},
};

const PREFIX: &str = "base_model.model.";
/// The endings of LoRA's `A` and `B`, and whether they are for embeddings.
const FACTORS: [(&str, &str, bool); 2] =
    [(".lora_A.weight", ".lora_B.weight", false), (".lora_embedding_A", ".lora_embedding_B", true)];
/// What PEFT's wrappers put between a layer and its tensors.
const WRAPPERS: [&str; 4] = ["base_layer", "token_adapter", "original_module", "modules_to_save"];

/// The change to each tensor, by its name in the model that was trained.
pub(super) fn changes(
    tensors: &Tensors,
    config: &Config,
) -> Result<BTreeMap<String, Change>, Error> {
    let mut changes = BTreeMap::<String, Change>::new();
    for (full_name, stored) in tensors {
        let Some(name) = full_name.strip_prefix(PREFIX) else {
            return Err(stored.error(format!("is not PEFT's, whose names start with {PREFIX:?}")));
        };
        if let Some((layer, lora)) = lora(name, tensors, config)? {
            changes.entry(format!("{layer}.weight")).or_default().lora = Some(lora);
        } else if let Some(layer) = name.strip_suffix(".lora_B.bias") {
            let bias = (stored.clone(), config.scale(layer));
            changes.entry(format!("{layer}.bias")).or_default().bias = Some(bias);
        } else if let Some(layer) = name.strip_suffix(".trainable_tokens_delta") {
            let layer = layer.strip_suffix(".token_adapter").unwrap_or(layer);
            let rows = rows(layer, stored, config)?;
            changes.entry(format!("{layer}.weight")).or_default().rows = Some(rows);
        } else if name.ends_with(".trainable_tokens_original") {
            // The base's own rows, which PEFT keeps to undo a merge.
        } else {
            let parts: Vec<_> = name.split('.').filter(|part| !WRAPPERS.contains(part)).collect();
            let layer = parts[..parts.len().saturating_sub(1)].join(".");
            let is_copy = name.contains(".modules_to_save.")
                || config.saves(&layer) && !name.contains(".original_module.");
            let change = changes.entry(parts.join(".")).or_default();
            *(if is_copy { &mut change.copy } else { &mut change.written }) = Some(stored.clone());
        }
    }
    Ok(changes)
}

/// The layer and both its factors, if `name` is that of either.
fn lora<'a>(
    name: &'a str,
    tensors: &Tensors,
    config: &Config,
) -> Result<Option<(&'a str, Lora)>, Error> {
    for (a, b, is_embedding) in FACTORS {
        let Some(layer) = name.strip_suffix(a).or(name.strip_suffix(b)) else { continue };
        let factor = |ending: &str| {
            let wanted = format!("{PREFIX}{layer}{ending}");
            let lone = || tensors[&format!("{PREFIX}{name}")].error(format!("has no {wanted}"));
            tensors.get(&wanted).cloned().ok_or_else(lone)
        };
        let (a, b, rank) = (factor(a)?, factor(b)?, config.rank(layer));
        if rank == 0 || a.shape.first() != Some(&rank) {
            let shape = &a.shape;
            return Err(a.error(format!(
                "has shape {shape:?}, but adapter_config.json calls for a rank of {rank}"
            )));
        }
        return Ok(Some((layer, Lora { a, b, is_embedding, rank, scale: config.scale(layer) })));
    }
    Ok(None)
}

fn rows(layer: &str, stored: &Stored, config: &Config) -> Result<Rows, Error> {
    // A layer that is tied to the embeddings has their tokens.
    let layers = [layer, "model.embed_tokens", "model.shared"];
    let tokens = layers.into_iter().find_map(|layer| config.tokens(layer)).unwrap_or_default();
    if !matches!(stored.shape[..], [rows, width] if rows == tokens.len() && width > 0) {
        let (shape, count) = (&stored.shape, tokens.len());
        return Err(stored.error(format!(
            "has shape {shape:?}, but adapter_config.json gives it {count} tokens"
        )));
    }
    Ok(Rows { values: stored.clone(), tokens: tokens.into() })
}
