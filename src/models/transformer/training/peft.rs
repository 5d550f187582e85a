//! Writing what LoRA has trained as a PEFT adapter.

use std::{collections::BTreeSet, path::Path};

use serde_json::{Value, json};

use super::{
    Change, Engine,
    weights::{linears, stacks, table_of},
};
use crate::{
    Error,
    models::transformer::{
        Network,
        save::{self, NamedTensor},
        weights::OUTPUT,
    },
    text::Tokenizer,
};

const ROWS: &str = "token_adapter.trainable_tokens_delta";

struct Adapter<'a> {
    engine: &'a dyn Engine,
    network: &'a Network,
    tensors: Vec<NamedTensor>,
    config: Value,
}

/// Writes the adapter and the tokenizer. The file that marks the folder as an adapter comes last.
pub(crate) fn save_adapter(
    engine: &dyn Engine,
    network: &Network,
    rank: usize,
    tokenizer: &Tokenizer,
    folder: &Path,
) -> Result<(), Error> {
    let base = network.stored.base.as_ref().expect("training has checked that there is one");
    let config = json!({
        "peft_type": "LORA",
        // The first that scales the new rows of scaled embeddings.
        "peft_version": "0.18.0",
        "task_type": if network.encoder.is_some() { "SEQ_2_SEQ_LM" } else { "CAUSAL_LM" },
        "base_model_name_or_path": base.name,
        "revision": base.revision,
        "r": rank,
        "lora_alpha": rank,
    });
    let mut adapter = Adapter { engine, network, tensors: Vec::new(), config };
    adapter.add_layers(rank)?;
    adapter.add_embeddings()?;
    adapter.add_output()?;
    save::write_tensors(&folder.join("adapter_model.safetensors"), &adapter.tensors)?;
    save::write_tokenizer(tokenizer, folder)?;
    save::write(&folder.join("adapter_config.json"), format!("{:#}\n", adapter.config).as_bytes())
}

impl Adapter<'_> {
    fn add_layers(&mut self, rank: usize) -> Result<(), Error> {
        let mut targets = BTreeSet::new();
        for layer in linears(self.network) {
            if let Change::LowRank { a, b } = self.engine.change(&layer.weight_name())? {
                self.add(format!("{}.lora_A.weight", layer.name), a.len() / rank, a);
                self.add(format!("{}.lora_B.weight", layer.name), rank, b);
                targets.extend(layer.name.rsplit('.').next());
            }
        }
        self.config["target_modules"] = json!(targets);
        Ok(())
    }

    /// Each stack has the rows under its own name, so nothing depends on what PEFT takes to be tied.
    fn add_embeddings(&mut self) -> Result<(), Error> {
        let new = &self.network.stored.new_tokens;
        for stack in stacks(self.network) {
            if let Change::Rows(rows) = self.engine.change(table_of(self.network, Some(stack)))? {
                self.add(
                    format!("{}.embed_tokens.{ROWS}", stack.name),
                    rows.len() / new.len(),
                    rows,
                );
                self.config["trainable_token_indices"]["embed_tokens"] = new.clone().collect();
            }
        }
        Ok(())
    }

    fn add_output(&mut self) -> Result<(), Error> {
        let (stored, table) = (&self.network.stored, table_of(self.network, None));
        let Change::Rows(rows) = self.engine.change(table)? else { return Ok(()) };
        let (new, width) = (&stored.new_tokens, stored.parameters[table].shape[1]);
        if table == OUTPUT && stored.config_file().model_type().ends_with("t5") {
            // `transformers` 5 ties a T5's output layer when it adds tokens, and so loses its weights.
            let whole = Change::Rows(rows).applied(self.network, table)?;
            self.add(OUTPUT.into(), width, whole.unwrap_or_default());
            self.config["modules_to_save"] = json!(["lm_head"]);
        } else {
            // PEFT would skip tied layers that all list the same tokens. So this one lists an old token
            // too, whose row is unchanged.
            let old = stored.parameters[table].rows(new.start - 1..new.start)?;
            self.add(format!("lm_head.{ROWS}"), width, [old, rows].concat());
            self.config["trainable_token_indices"]["lm_head"] = (new.start - 1..new.end).collect();
        }
        Ok(())
    }

    fn add(&mut self, name: String, width: usize, values: Vec<f32>) {
        // A BART that was saved without its output layer lacks a prefix that it has when it generates.
        let is_bare = self.network.stored.config["model_type"] == "bart"
            && (name.starts_with("encoder.") || name.starts_with("decoder."));
        let name = format!("base_model.model.{}{name}", if is_bare { "model." } else { "" });
        self.tensors.push(NamedTensor { name, shape: vec![values.len() / width, width], values });
    }
}
