//! T5s with random weights, to train from nothing.

use burn::tensor::Device;
use rand::RngExt;
use serde_json::json;

use super::load::{EMBEDDINGS, load};
use crate::{
    Error,
    hub::CONFIG_FILE,
    models::{
        dropout::random,
        transformer::{Network, config::ConfigFile, loader::Origin},
    },
    text::Tokenizer,
};

const WIDTH: usize = 128;

/// The other sizes of an original T5.
pub(crate) struct Size {
    /// The number of layers in the encoder, and also in the decoder.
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

/// Creates a T5 with random weights, with the variances that `transformers` uses.
pub(crate) fn random_t5(
    size: Size,
    tokenizer: &Tokenizer,
    seed: u64,
    device: &Device,
) -> Result<Network, Error> {
    let special = |token: &str| {
        let name = tokenizer.name();
        let cause = format!("it has no {token}, which T5 needs");
        tokenizer.token(token).ok_or_else(|| Error::tokenizer(name, cause))
    };
    let (pad, end) = (special("<pad>")?, special("</s>")?);
    let json = json!({
        "architectures": ["T5ForConditionalGeneration"], "model_type": "t5",
        "is_encoder_decoder": true, "feed_forward_proj": "relu", "tie_word_embeddings": true,
        "vocab_size": tokenizer.vocab_size(), "d_model": WIDTH, "d_kv": size.head_dim,
        "d_ff": size.feed_forward, "num_heads": size.heads,
        "num_layers": size.layers, "num_decoder_layers": size.layers,
        "decoder_start_token_id": pad, "pad_token_id": pad, "eos_token_id": end,
    });
    let mut draw = |name: &str, shape: &[usize]| {
        let &[rows, inputs] = shape else { return vec![1.0; shape[0]] };
        let fan = match name {
            _ if name == EMBEDDINGS[0] => 1,
            _ if name.ends_with(".q.weight") => WIDTH * size.head_dim,
            _ if name.ends_with("attention_bias.weight") => WIDTH,
            _ => inputs,
        };
        let (mut random, limit) = (random(seed, name, 0), (3.0 / fan as f32).sqrt());
        (0..rows * inputs).map(|_| random.random_range(-limit..limit)).collect()
    };
    let file = ConfigFile { json, path: CONFIG_FILE.into() };
    load(file, Origin::New(&mut draw, &device.clone().without_autodiff()))
}
