//! T5s with random weights, to train from nothing.

use burn::tensor::Device;
use serde_json::json;

use super::{T5Error, network::Network};
use crate::{
    hub::CONFIG_FILE,
    models::transformer::config::ConfigFile,
    text::{TextError, Tokenizer},
};

/// The sizes of an original T5 that is 128 wide.
pub(super) struct Size {
    /// On each side.
    layers: usize,
    heads: usize,
    head_dim: usize,
    feed_forward: usize,
}

impl Size {
    /// A quarter of the width of `t5-small`.
    pub const SMALL: Self = Self { layers: 2, heads: 4, head_dim: 32, feed_forward: 512 };
    /// As in TIGER (Rajput et al., 2023).
    pub const TIGER: Self = Self { layers: 4, heads: 6, head_dim: 64, feed_forward: 1024 };
}

impl Network {
    pub(super) fn new(
        size: Size,
        tokenizer: &Tokenizer,
        seed: u64,
        device: &Device,
    ) -> Result<Self, T5Error> {
        let special = |token: &str| {
            let name = tokenizer.name().into();
            let cause = format!("it has no {token}, which T5 needs");
            tokenizer.token(token).ok_or(TextError::Tokenizer { name, cause })
        };
        let (pad, end) = (special("<pad>")?, special("</s>")?);
        let json = json!({
            "architectures": ["T5ForConditionalGeneration"], "model_type": "t5",
            "is_encoder_decoder": true, "feed_forward_proj": "relu", "tie_word_embeddings": true,
            "vocab_size": tokenizer.vocab_size(), "d_model": 128, "d_kv": size.head_dim,
            "d_ff": size.feed_forward, "num_heads": size.heads,
            "num_layers": size.layers, "num_decoder_layers": size.layers,
            "decoder_start_token_id": pad, "pad_token_id": pad, "eos_token_id": end,
        });
        Self::random(ConfigFile { json, path: CONFIG_FILE.into() }, seed, device)
    }
}
