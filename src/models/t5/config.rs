//! A checkpoint's `config.json`.

use serde::Deserialize;
use serde_json::json;

use crate::{
    Error,
    models::transformer::{config::ConfigFile, layers::Activation, pattern::Heads},
};

/// The fields that decide the network, with the defaults of `T5Config` in `transformers`.
#[derive(Debug, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    pub vocab_size: usize,
    pub d_model: usize,
    pub d_kv: usize,
    pub d_ff: usize,
    pub num_layers: usize,
    num_decoder_layers: Option<usize>,
    pub num_heads: usize,
    pub relative_attention_num_buckets: usize,
    pub relative_attention_max_distance: usize,
    pub layer_norm_epsilon: f64,
    feed_forward_proj: String,
    dense_act_fn: Option<String>,
    is_gated_act: Option<bool>,
    pub tie_word_embeddings: bool,
    scale_decoder_outputs: Option<bool>,
    decoder_start_token_id: Option<u32>,
    pad_token_id: Option<u32>,
    #[serde(skip)]
    pub activation: Activation,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            vocab_size: 32128,
            d_model: 512,
            d_kv: 64,
            d_ff: 2048,
            num_layers: 6,
            num_decoder_layers: None,
            num_heads: 8,
            relative_attention_num_buckets: 32,
            relative_attention_max_distance: 128,
            layer_norm_epsilon: 1e-6,
            feed_forward_proj: "relu".into(),
            dense_act_fn: None,
            is_gated_act: None,
            tie_word_embeddings: true,
            scale_decoder_outputs: None,
            decoder_start_token_id: None,
            pad_token_id: None,
            activation: Activation::Relu,
        }
    }
}

impl Config {
    pub fn new(file: &ConfigFile) -> Result<Self, Error> {
        let mut config: Self = match file.model_type() {
            "t5" => file.parse()?,
            "mt5" => Self::parse_mt5(file)?,
            _ => return Err(file.unsupported("model_type", "t5 or mt5")),
        };
        file.check_generates("T5ForConditionalGeneration")?;
        let (field, name) = match (config.dense_act_fn.as_deref(), &*config.feed_forward_proj) {
            (Some(name), _) => ("dense_act_fn", name),
            (None, "gated-gelu") => ("feed_forward_proj", "gelu_new"),
            (None, name) => ("feed_forward_proj", name.strip_prefix("gated-").unwrap_or(name)),
        };
        config.activation = file.activation(field, name)?;
        config.check(file)?;
        Ok(config)
    }

    /// mT5 is T5 with other defaults.
    fn parse_mt5(file: &ConfigFile) -> Result<Self, Error> {
        // `transformers` 4 scales the output of a tied mT5. Version 5 ties them all, and scales none.
        let version = file.json["transformers_version"].as_str().unwrap_or_default();
        let is_scaled = version.starts_with("4.") && file.json["tie_word_embeddings"] == true;
        let mut json = json!({
            "vocab_size": 250_112, "d_ff": 1024, "num_layers": 8, "num_heads": 6,
            "feed_forward_proj": "gated-gelu", "scale_decoder_outputs": is_scaled,
        });
        for (field, value) in file.json.as_object().into_iter().flatten() {
            json[field] = value.clone();
        }
        ConfigFile { json, path: file.path.clone() }.parse()
    }

    fn check(&self, file: &ConfigFile) -> Result<(), Error> {
        let buckets = self.relative_attention_num_buckets;
        let sizes = [
            ("vocab_size", self.vocab_size, self.start_token() as usize + 1),
            ("d_model", self.d_model, 1),
            ("d_kv", self.d_kv, 1),
            ("d_ff", self.d_ff, 1),
            ("num_layers", self.num_layers, 1),
            ("num_decoder_layers", self.decoder_layers(), 1),
            ("num_heads", self.num_heads, 1),
            ("relative_attention_num_buckets", buckets, 4),
            (
                "relative_attention_max_distance",
                self.relative_attention_max_distance,
                buckets / 2 + 1,
            ),
        ];
        file.check_sizes(&sizes)?;
        file.check_causal(None)?;
        file.check_aliases(&[
            ("hidden_size", self.d_model),
            ("num_attention_heads", self.num_heads),
            ("num_hidden_layers", self.num_layers),
            ("head_dim", self.d_kv),
        ])?;
        if self.layer_norm_epsilon < 0.0 {
            return Err(file.malformed("layer_norm_epsilon is negative"));
        }
        Ok(())
    }

    /// T5 does not scale its scores.
    pub fn heads(&self) -> Heads {
        Heads { queries: self.num_heads, key_values: self.num_heads, dim: self.d_kv, scale: 1.0 }
    }

    pub fn decoder_layers(&self) -> usize {
        self.num_decoder_layers.unwrap_or(self.num_layers)
    }

    pub fn is_gated(&self) -> bool {
        self.is_gated_act.unwrap_or(self.feed_forward_proj.starts_with("gated-"))
    }

    pub fn start_token(&self) -> u32 {
        self.decoder_start_token_id.or(self.pad_token_id).unwrap_or(0)
    }

    /// `transformers` 5 saves every T5 as tied, and has a field for what being tied implied.
    pub fn is_scaled(&self) -> bool {
        self.scale_decoder_outputs.unwrap_or(self.tie_word_embeddings)
    }

    /// The factor on the decoder's output.
    pub fn output_scale(&self) -> f64 {
        if self.is_scaled() { (self.d_model as f64).powf(-0.5) } else { 1.0 }
    }
}
