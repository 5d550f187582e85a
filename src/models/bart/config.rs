//! BART's `config.json`.

use serde::Deserialize;

use crate::{
    Error,
    models::transformer::{config::ConfigFile, layers::Activation, pattern::Heads},
};

/// The fields that decide the network, with the defaults of `BartConfig` in `transformers`.
#[derive(Deserialize)]
#[serde(default)]
pub(super) struct Config {
    pub vocab_size: usize,
    pub max_position_embeddings: usize,
    pub d_model: usize,
    pub encoder_layers: usize,
    pub encoder_ffn_dim: usize,
    encoder_attention_heads: usize,
    pub decoder_layers: usize,
    pub decoder_ffn_dim: usize,
    decoder_attention_heads: usize,
    activation_function: String,
    scale_embedding: bool,
    pub tie_word_embeddings: bool,
    decoder_start_token_id: Option<u32>,
    #[serde(skip)]
    pub activation: Activation,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            vocab_size: 50_265,
            max_position_embeddings: 1024,
            d_model: 1024,
            encoder_layers: 12,
            encoder_ffn_dim: 4096,
            encoder_attention_heads: 16,
            decoder_layers: 12,
            decoder_ffn_dim: 4096,
            decoder_attention_heads: 16,
            activation_function: "gelu".into(),
            scale_embedding: false,
            tie_word_embeddings: true,
            decoder_start_token_id: None,
            activation: Activation::Gelu,
        }
    }
}

impl Config {
    pub fn new(file: &ConfigFile) -> Result<Self, Error> {
        file.check_generates("BartForConditionalGeneration")?;
        file.require("is_encoder_decoder", true)?;
        // With these, the first releases of `transformers` made other models out of BART.
        file.require("normalize_embedding", true)?;
        for field in ["normalize_before", "add_final_layer_norm", "static_position_embeddings"] {
            file.require(field, false)?;
        }
        let config: Self = file.parse()?;
        file.check_causal(None)?;
        file.check_aliases(&[
            ("hidden_size", config.d_model),
            ("num_attention_heads", config.encoder_attention_heads),
            ("num_hidden_layers", config.encoder_layers),
        ])?;
        file.check_sizes(&[
            ("vocab_size", config.vocab_size, config.start_token() as usize + 1),
            ("max_position_embeddings", config.max_position_embeddings, 1),
            ("d_model", config.d_model, 1),
            ("encoder_layers", config.encoder_layers, 1),
            ("encoder_ffn_dim", config.encoder_ffn_dim, 1),
            ("decoder_layers", config.decoder_layers, 1),
            ("decoder_ffn_dim", config.decoder_ffn_dim, 1),
        ])?;
        for (field, heads) in [
            ("encoder_attention_heads", config.encoder_attention_heads),
            ("decoder_attention_heads", config.decoder_attention_heads),
        ] {
            if !config.d_model.is_multiple_of(heads) {
                return Err(file.unsupported(field, "a divisor of d_model"));
            }
        }
        let activation = file.activation("activation_function", &config.activation_function)?;
        Ok(Self { activation, ..config })
    }

    pub fn start_token(&self) -> u32 {
        self.decoder_start_token_id.unwrap_or(2)
    }

    pub fn embedding_scale(&self) -> f64 {
        if self.scale_embedding { (self.d_model as f64).sqrt() } else { 1.0 }
    }

    pub fn encoder_heads(&self) -> Heads {
        let heads = self.encoder_attention_heads;
        Heads::scaled(heads, heads, self.d_model / heads)
    }

    pub fn decoder_heads(&self) -> Heads {
        let heads = self.decoder_attention_heads;
        Heads::scaled(heads, heads, self.d_model / heads)
    }
}
