//! Writing what LoRA has trained as a PEFT adapter.

use std::{collections::BTreeSet, path::Path};

use serde_json::json;

use super::{
    Change, Engine,
    weights::{linears, stacks, table_of},
};
use crate::{
    models::transformer::{
        CheckpointError, Network,
        save::{self, NamedTensor},
    },
    text::Tokenizer,
};

/// Writes the adapter of rank `rank` and the tokenizer. The file that marks the folder as an adapter
/// comes last.
pub(crate) fn save_adapter(
    engine: &dyn Engine,
    network: &Network,
    rank: usize,
    tokenizer: &Tokenizer,
    folder: &Path,
) -> Result<(), CheckpointError> {
    let stored = &network.stored;
    let (mut tensors, mut targets) = (Vec::new(), BTreeSet::new());
    let mut add = |layer: &str, ending: &str, width: usize, values: Vec<f32>| {
        // A BART that was saved without its output layer lacks a prefix that it has when it generates.
        let is_bare = stored.config["model_type"] == "bart"
            && layer.split('.').next().is_some_and(|it| it.ends_with("coder"));
        let name =
            format!("base_model.model.{}{layer}.{ending}", if is_bare { "model." } else { "" });
        tensors.push(NamedTensor { name, shape: vec![values.len() / width, width], values });
    };

    for layer in linears(network) {
        if let Change::LowRank { a, b } = engine.change(&layer.weight_name())? {
            add(&layer.name, "lora_A.weight", a.len() / rank, a);
            add(&layer.name, "lora_B.weight", rank, b);
            targets.extend(layer.name.rsplit('.').next());
        }
    }
    let new = stored.new_tokens.clone();
    for stack in stacks(network).map(Some).chain([None]) {
        let table = table_of(network, stack);
        let Change::Rows(mut rows) = engine.change(table)? else { continue };
        let width = rows.len() / new.len();
        let mut layer =
            stack.map_or(network.output.name.clone(), |it| format!("{}.embed_tokens", it.name));
        if stack.is_none() {
            rows.splice(..0, stored.parameters[table].rows(new.start - 1..new.start)?);
        }
        layer.push_str(".token_adapter");
        add(&layer, "trainable_tokens_delta", width, rows);
    }
    save::write_tensors(&folder.join("adapter_model.safetensors"), &tensors)?;
    save::write_tokenizer(tokenizer, folder)?;

    // Where two layers have the same tokens, PEFT may tie their rows though their tables are apart, as
    // in every T5. So the output layer also lists one old token, whose row is unchanged.
    let tokens = json!({"embed_tokens": Vec::from_iter(new.clone()), "lm_head": Vec::from_iter(new.start.saturating_sub(1)..new.end)});
    let base = stored.base.as_ref().expect("training has checked that there is one");
    let config = json!({
        "peft_type": "LORA",
        // The first that scales the rows of scaled embeddings.
        "peft_version": "0.18.0",
        "task_type": if network.encoder.is_some() { "SEQ_2_SEQ_LM" } else { "CAUSAL_LM" },
        "base_model_name_or_path": base.name,
        "revision": base.revision,
        "r": rank,
        "lora_alpha": rank,
        "target_modules": targets,
        "trainable_token_indices": (!new.is_empty()).then_some(tokens),
    });
    save::write(&folder.join("adapter_config.json"), format!("{config:#}\n").as_bytes())
}
