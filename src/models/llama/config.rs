//! The `config.json` of Llama, Qwen2 and Qwen3, as one set of options.

use serde::Deserialize;

use super::frequencies::frequencies;
use crate::{
    Error,
    models::transformer::{config::ConfigFile, layers::Activation, pattern::Heads},
};

/// They differ in their defaults, their biases and the norms of their queries and keys.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Family {
    Llama,
    Qwen2,
    Qwen3,
}

/// The fields of the file. Those whose default depends on the family are options.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    vocab_size: Option<usize>,
    hidden_size: Option<usize>,
    intermediate_size: Option<usize>,
    num_hidden_layers: Option<usize>,
    num_attention_heads: Option<usize>,
    num_key_value_heads: Option<usize>,
    head_dim: Option<usize>,
    max_position_embeddings: Option<usize>,
    hidden_act: Option<String>,
    rms_norm_eps: Option<f64>,
    tie_word_embeddings: bool,
    attention_bias: bool,
    mlp_bias: bool,
    use_sliding_window: bool,
    max_window_layers: Option<usize>,
    layer_types: Option<Vec<String>>,
}

pub(super) struct Config {
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub layers: usize,
    pub heads: Heads,
    pub max_positions: usize,
    pub activation: Activation,
    pub epsilon: f64,
    pub is_tied: bool,
    pub has_qkv_bias: bool,
    pub has_output_bias: bool,
    pub has_mlp_bias: bool,
    pub has_qk_norm: bool,
    /// The rotary embedding's frequencies, one for each pair of a head's elements.
    pub frequencies: Vec<f32>,
}

impl Config {
    /// A field that the file lacks has the default of `transformers`.
    pub fn new(file: &ConfigFile, family: Family) -> Result<Self, Error> {
        file.check_generates("a class ForCausalLM")?;
        file.check_causal(Some(true))?;
        let fields: Fields = file.parse()?;
        let default = |llama, qwen| if family == Family::Llama { llama } else { qwen };
        let vocab_size = fields.vocab_size.unwrap_or(default(32_000, 151_936));
        let hidden_size = fields.hidden_size.unwrap_or(4096);
        let intermediate_size = fields.intermediate_size.unwrap_or(default(11_008, 22_016));
        let layers = fields.num_hidden_layers.unwrap_or(32);
        let max_positions = fields.max_position_embeddings.unwrap_or(default(2048, 32_768));
        file.check_sizes(&[
            ("vocab_size", vocab_size, 1),
            ("hidden_size", hidden_size, 1),
            ("intermediate_size", intermediate_size, 1),
            ("num_hidden_layers", layers, 1),
            ("max_position_embeddings", max_positions, 1),
        ])?;
        let epsilon = fields.rms_norm_eps.unwrap_or(1e-6);
        if epsilon < 0.0 {
            return Err(file.malformed("rms_norm_eps is negative"));
        }
        if family != Family::Llama {
            fields.check_full_attention(file, layers)?;
        } else if fields
            .layer_types
            .as_ref()
            .is_none_or(|all| all.iter().any(|it| it != "full_attention"))
        {
            // Llama's layers have no window, but `generate` cuts its cache to one.
            let is_short = |field: &&str| {
                file.json[field].as_u64().is_some_and(|size| size < max_positions as u64)
            };
            if let Some(field) =
                ["sliding_window", "attention_chunk_size"].into_iter().find(is_short)
            {
                return Err(file.unsupported(field, "none"));
            }
        }
        let heads = fields.heads(file, family, hidden_size)?;
        let activation = fields.hidden_act.as_deref().unwrap_or("silu");
        Ok(Self {
            vocab_size,
            hidden_size,
            intermediate_size,
            layers,
            heads,
            max_positions,
            activation: file.activation("hidden_act", activation)?,
            epsilon,
            is_tied: fields.tie_word_embeddings,
            has_qkv_bias: family == Family::Qwen2 || fields.attention_bias,
            has_output_bias: family != Family::Qwen2 && fields.attention_bias,
            has_mlp_bias: family == Family::Llama && fields.mlp_bias,
            has_qk_norm: family == Family::Qwen3,
            frequencies: frequencies(file, heads.dim, max_positions)?,
        })
    }
}

impl Fields {
    fn heads(&self, file: &ConfigFile, family: Family, width: usize) -> Result<Heads, Error> {
        let queries = self.num_attention_heads.unwrap_or(32);
        let key_values = self.num_key_value_heads.unwrap_or(queries);
        file.check_sizes(&[
            ("num_attention_heads", queries, 1),
            ("num_key_value_heads", key_values, 1),
        ])?;
        let dim =
            self.head_dim.unwrap_or(if family == Family::Qwen3 { 128 } else { width / queries });
        file.check_sizes(&[("head_dim", dim, 2)])?;
        if !queries.is_multiple_of(key_values) {
            return Err(file.unsupported("num_key_value_heads", "a divisor of num_attention_heads"));
        }
        if !dim.is_multiple_of(2) {
            return Err(file.malformed(format!("head_dim is {dim}, and must be even")));
        }
        Ok(Heads::scaled(queries, key_values, dim))
    }

    /// Qwen's files name a window even where no layer uses it.
    fn check_full_attention(&self, file: &ConfigFile, layers: usize) -> Result<(), Error> {
        let has_window = file.json.get("sliding_window").is_none_or(|size| !size.is_null());
        let slides = self.use_sliding_window && has_window;
        let other_types =
            self.layer_types.as_ref().map(|all| all.iter().any(|it| it != "full_attention"));
        match other_types.unwrap_or(slides && self.max_window_layers.unwrap_or(28) < layers) {
            true if slides => Err(file.unsupported("use_sliding_window", "false")),
            true => Err(file.unsupported("layer_types", "full_attention in every layer")),
            false => Ok(()),
        }
    }
}
