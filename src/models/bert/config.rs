//! BERT's `config.json`.

use serde::Deserialize;

use crate::{
    Error,
    models::transformer::{config::ConfigFile, layers::Activation},
};

/// The fields that decide the network, with the defaults of `BertConfig` in `transformers`.
#[derive(Deserialize)]
#[serde(default)]
pub(super) struct Config {
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub num_hidden_layers: usize,
    pub num_attention_heads: usize,
    pub intermediate_size: usize,
    pub max_position_embeddings: usize,
    pub type_vocab_size: usize,
    pub layer_norm_eps: f64,
    hidden_act: String,
    position_embedding_type: Option<String>,
    #[serde(skip)]
    pub activation: Activation,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            vocab_size: 30_522,
            hidden_size: 768,
            num_hidden_layers: 12,
            num_attention_heads: 12,
            intermediate_size: 3072,
            max_position_embeddings: 512,
            type_vocab_size: 2,
            layer_norm_eps: 1e-12,
            hidden_act: "gelu".into(),
            position_embedding_type: None,
            activation: Activation::Gelu,
        }
    }
}

impl Config {
    pub fn new(file: &ConfigFile) -> Result<Self, Error> {
        if file.model_type() != "bert" {
            return Err(file.unsupported("model_type", "bert, for embedding"));
        }
        file.check_stock()?;
        file.check_causal(Some(false))?;
        file.require("is_decoder", false)?;
        let config: Self = file.parse()?;
        if config.position_embedding_type.as_ref().is_some_and(|kind| kind != "absolute") {
            return Err(file.unsupported("position_embedding_type", "absolute"));
        }
        file.check_sizes(&[
            ("vocab_size", config.vocab_size, 1),
            ("hidden_size", config.hidden_size, 1),
            ("num_hidden_layers", config.num_hidden_layers, 1),
            ("intermediate_size", config.intermediate_size, 1),
            ("max_position_embeddings", config.max_position_embeddings, 1),
            ("type_vocab_size", config.type_vocab_size, 1),
        ])?;
        if !config.hidden_size.is_multiple_of(config.num_attention_heads) {
            return Err(file.unsupported("num_attention_heads", "a divisor of hidden_size"));
        }
        Ok(Self { activation: file.activation("hidden_act", &config.hidden_act)?, ..config })
    }
}
