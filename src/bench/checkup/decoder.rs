//! A small Llama with seeded weights, so that a device can be tried without a download.

use burn::tensor::{DType, Device};
use rand::RngExt;
use serde_json::json;

use crate::{
    bench::BenchError,
    models::{
        dropout::random,
        llama::{self, Family},
        transformer::{config::ConfigFile, loader::Origin, matrix::Precision, stored::Stored},
    },
    retrieve::Checkpoint,
    text::Tokenizer,
};

pub(super) const VOCAB: usize = 2048;
const PROMPT: usize = 32;
pub(super) const DESCRIPTION: &str = "a Llama of 4 layers, 256 wide, with 2,048 tokens";
pub(super) const PRECISIONS: [(DType, Precision); 3] =
    [(DType::F32, Precision::F32), (DType::F16, Precision::F16), (DType::BF16, Precision::Bf16)];

pub(super) fn decoder(device: &Device, precision: Precision) -> Result<Checkpoint, BenchError> {
    let json = json!({
        "model_type": "llama",
        "vocab_size": VOCAB,
        "hidden_size": 256,
        "intermediate_size": 512,
        "num_hidden_layers": 4,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "tie_word_embeddings": true,
    });
    let file = ConfigFile { json, path: crate::hub::CONFIG_FILE.into() };
    let mut draw = |name: &str, shape: &[usize]| {
        let &[rows, inputs] = shape else { return vec![1.0; shape[0]] };
        let (mut random, limit) = (random(0, name, 0), (3.0 / inputs as f32).sqrt());
        (0..rows * inputs).map(|_| random.random_range(-limit..limit)).collect()
    };
    let exact = llama::load(&file, Family::Llama, Origin::New(&mut draw, device))?;
    let stored = Stored { precision, ..exact.stored };
    let network = llama::load(&file, Family::Llama, Origin::Memory(&stored))?;
    // Its prompts and IDs are bare token numbers, so any tokenizer will do.
    Ok(Checkpoint::new(network, Tokenizer::for_tags())?)
}

pub(super) fn prompt(seed: u64) -> Vec<u32> {
    let mut random = random(seed, "prompt", 0);
    (0..PROMPT).map(|_| random.random_range(0..VOCAB as u32)).collect()
}
