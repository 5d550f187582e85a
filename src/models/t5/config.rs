//! A checkpoint's `config.json`.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Value, json};

use super::T5Error;

/// No size in a configuration is larger, so that products of two cannot overflow.
const MAX_SIZE: usize = 1 << 24;

#[derive(Clone, Copy, Debug)]
pub(super) enum Activation {
    Relu,
    Gelu,
    /// The tanh approximation, `gelu_new` in `transformers`.
    GeluTanh,
    Silu,
}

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
    pub tie_word_embeddings: bool,
    scale_decoder_outputs: Option<bool>,
    decoder_start_token_id: Option<u32>,
    pad_token_id: Option<u32>,
    #[serde(skip)]
    pub activation: Activation,
    /// The whole file, to save it again.
    #[serde(skip)]
    json: Value,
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
            tie_word_embeddings: true,
            scale_decoder_outputs: None,
            decoder_start_token_id: None,
            pad_token_id: None,
            activation: Activation::Relu,
            json: Value::Null,
        }
    }
}

impl Config {
    pub const FILE: &str = "config.json";

    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, T5Error> {
        let json = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes));
        Self::new(json.map_err(|error| T5Error::malformed(path, error))?, path)
    }

    /// The original T5 at a quarter of the width of `t5-small`, with 2 layers on each side.
    pub fn small(vocab_size: usize, pad: u32, end: u32) -> Result<Self, T5Error> {
        let json = json!({
            "architectures": ["T5ForConditionalGeneration"], "model_type": "t5",
            "is_encoder_decoder": true, "feed_forward_proj": "relu", "tie_word_embeddings": true,
            "vocab_size": vocab_size, "d_model": 128, "d_kv": 32, "d_ff": 512, "num_heads": 4,
            "num_layers": 2, "num_decoder_layers": 2,
            "decoder_start_token_id": pad, "pad_token_id": pad, "eos_token_id": end,
        });
        Self::new(json, Path::new(Self::FILE))
    }

    fn new(json: Value, path: &Path) -> Result<Self, T5Error> {
        let unsupported = |field, got: &dyn ToString, expected| {
            Err(T5Error::Unsupported { field, got: got.to_string(), expected })
        };
        let (kind, classes) = (&json["model_type"], &json["architectures"]);
        if kind != "t5" {
            return unsupported("model_type", kind, "t5");
        }
        // Classes that researchers derive keep their own names, so only the stock ones are refused.
        let headless = ["T5EncoderModel", "T5ForSequence", "T5ForToken", "T5ForQuestion"];
        if headless.iter().any(|class| classes.to_string().contains(class)) {
            return unsupported("architectures", classes, "T5ForConditionalGeneration");
        }

        let mut config: Self = serde_path_to_error::deserialize(&json)
            .map_err(|error| T5Error::malformed(path, error))?;
        let (field, name) = match (config.dense_act_fn.as_deref(), &*config.feed_forward_proj) {
            (Some(name), _) => ("dense_act_fn", name),
            (None, "gated-gelu") => ("feed_forward_proj", "gelu_new"),
            (None, name) => ("feed_forward_proj", name.strip_prefix("gated-").unwrap_or(name)),
        };
        config.activation = match name {
            "relu" => Activation::Relu,
            "gelu" => Activation::Gelu,
            "gelu_new" | "gelu_pytorch_tanh" => Activation::GeluTanh,
            "silu" | "swish" => Activation::Silu,
            _ => return unsupported(field, &json[field], "relu, gelu, gelu_new or silu"),
        };
        config.check().map_err(|reason| T5Error::malformed(path, reason))?;
        Ok(Self { json, ..config })
    }

    fn check(&self) -> Result<(), String> {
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
        match sizes.into_iter().find(|&(_, got, least)| !(least..=MAX_SIZE).contains(&got)) {
            Some((field, got, least)) => {
                Err(format!("{field} is {got}, and must be from {least} to {MAX_SIZE}"))
            }
            None if self.layer_norm_epsilon < 0.0 => Err("layer_norm_epsilon is negative".into()),
            None => Ok(()),
        }
    }

    pub fn decoder_layers(&self) -> usize {
        self.num_decoder_layers.unwrap_or(self.num_layers)
    }

    pub fn is_gated(&self) -> bool {
        self.feed_forward_proj.starts_with("gated-")
    }

    pub fn start_token(&self) -> u32 {
        self.decoder_start_token_id.or(self.pad_token_id).unwrap_or(0)
    }

    /// The file for weights that are saved in f32, such that `transformers` 4 and 5 agree on it.
    pub fn to_save(&self, tied: bool) -> Value {
        let mut json = self.json.clone();
        json["tie_word_embeddings"] = tied.into();
        json["scale_decoder_outputs"] = self.is_scaled().into();
        json["decoder_start_token_id"] = self.start_token().into();
        for field in ["dtype", "torch_dtype"] {
            json.get_mut(field).into_iter().for_each(|dtype| *dtype = "float32".into());
        }
        json
    }

    /// `transformers` 5 saves every T5 as tied, and has a field for what being tied implied.
    fn is_scaled(&self) -> bool {
        self.scale_decoder_outputs.unwrap_or(self.tie_word_embeddings)
    }

    /// The factor on the decoder's output.
    pub fn output_scale(&self) -> f64 {
        if self.is_scaled() { (self.d_model as f64).powf(-0.5) } else { 1.0 }
    }
}
