//! A Qwen3 with the 28 layers of the real ones and seeded weights, but narrow, and a catalogue of IDs
//! of three tags.

use std::{collections::BTreeSet, fs};

use burn_static::{Catalog, Index, retrieve::Checkpoint};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use safetensors::{Dtype, tensor::TensorView};
use serde_json::json;
use tempfile::TempDir;

use crate::{checkpoints::Recorded, paths::Path};

pub const LAYERS: usize = 28;
/// Enough that a row of logits is summed in parts, as a real model's is.
const WORDS: u32 = 16_384;
const CODES: u32 = 256;
const WIDTH: usize = 16;

pub struct Narrow(TempDir);

impl Narrow {
    pub fn new() -> Self {
        let (folder, vocab) = (TempDir::new().unwrap(), (WORDS + 3 * CODES) as usize);
        let config = json!({
            "model_type": "qwen3", "vocab_size": vocab, "num_hidden_layers": LAYERS,
            "hidden_size": WIDTH, "intermediate_size": WIDTH, "tie_word_embeddings": true,
            "num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": WIDTH / 2,
        });
        fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
        for file in ["tokenizer.json", "tokenizer_config.json"] {
            fs::copy(Recorded::new("qwen3").folder.join(file), folder.path().join(file)).unwrap();
        }

        let mut shapes =
            vec![("embed_tokens".into(), vec![vocab, WIDTH]), ("norm".into(), vec![WIDTH])];
        for layer in 0..LAYERS {
            let mut add = |names: &[&str], shape: &[usize]| {
                shapes.extend(
                    names.iter().map(|name| (format!("layers.{layer}.{name}"), shape.into())),
                );
            };
            add(&["self_attn.q_proj", "self_attn.o_proj"], &[WIDTH, WIDTH]);
            add(&["mlp.gate_proj", "mlp.up_proj", "mlp.down_proj"], &[WIDTH, WIDTH]);
            add(&["self_attn.k_proj", "self_attn.v_proj"], &[WIDTH / 2, WIDTH]);
            add(&["self_attn.q_norm", "self_attn.k_norm"], &[WIDTH / 2]);
            add(&["input_layernorm", "post_attention_layernorm"], &[WIDTH]);
        }
        let mut rng = SmallRng::seed_from_u64(0);
        let mut draw = |shape: &[usize]| -> Vec<f32> {
            let range = if shape.len() == 1 { 0.5..1.5 } else { -0.4..0.4 };
            (0..shape.iter().product()).map(|_| rng.random_range(range.clone())).collect()
        };
        let values = Vec::from_iter(shapes.iter().map(|(_, shape)| draw(shape)));
        let views = shapes.iter().zip(&values).map(|((name, shape), values)| {
            let view = TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values));
            (format!("model.{name}.weight"), view.unwrap())
        });
        let bytes = safetensors::serialize(views, None).unwrap();
        fs::write(folder.path().join("model.safetensors"), bytes).unwrap();
        Self(folder)
    }

    pub fn open(&self, path: &Path) -> Checkpoint {
        Checkpoint::open(&self.0, &path.device).unwrap()
    }

    pub fn index() -> Index {
        let mut rng = SmallRng::seed_from_u64(1);
        let id = |_| [0, 1, 2].map(|level| WORDS + level * CODES + rng.random_range(0..CODES));
        Index::build(&Catalog::from_ids(BTreeSet::from_iter((0..100_000).map(id))).unwrap())
            .unwrap()
    }

    pub fn prompt(seed: u64) -> Vec<u32> {
        let mut rng = SmallRng::seed_from_u64(seed);
        (0..120).map(|_| rng.random_range(0..WORDS)).collect()
    }
}
