//! A key and value cache that follows the beams: `cargo run --release --example cache`.
//!
//! The model is one untrained attention layer. Each hit is scored again on its own, which gives the
//! same number only if every beam kept its own cache.

use std::error::Error;

use burn::{
    module::Module,
    nn::{Embedding, EmbeddingConfig, Linear, LinearConfig},
    tensor::{
        Device, Int, Tensor,
        activation::{log_softmax, softmax},
    },
};
use burn_static::{Backend, BeamSearch, Catalog, Index, Model, ModelError, Step};

const VOCAB: usize = 8;
const WIDTH: usize = 16;

#[derive(Module, Debug)]
struct Decoder {
    embedding: Embedding,
    key: Linear,
    value: Linear,
    output: Linear,
}

/// `[rows, tokens so far, WIDTH]` each.
struct Cache {
    keys: Tensor<3>,
    values: Tensor<3>,
}

impl Decoder {
    fn new(device: &Device) -> Self {
        let linear = |outputs| LinearConfig::new(WIDTH, outputs).init(device);
        let embedding = EmbeddingConfig::new(VOCAB, WIDTH).init(device);
        Self { embedding, key: linear(WIDTH), value: linear(WIDTH), output: linear(VOCAB) }
    }

    /// `tokens` is `[rows, length]`.
    fn remember(&self, tokens: Tensor<2, Int>) -> Cache {
        let embedded = self.embedding.forward(tokens);
        Cache { keys: self.key.forward(embedded.clone()), values: self.value.forward(embedded) }
    }

    /// `[rows, VOCAB]`: the latest token attends to all of them.
    fn predict(&self, cache: &Cache) -> Tensor<2> {
        let latest = cache.keys.clone().narrow(1, cache.keys.dims()[1] - 1, 1);
        let weights = softmax(latest.matmul(cache.keys.clone().swap_dims(1, 2)), 2);
        self.output.forward(weights.matmul(cache.values.clone())).squeeze_dim(1)
    }
}

/// A query is one prompt token.
impl Model<u32> for Decoder {
    type State = Cache;

    fn start(&self, prompts: &[u32]) -> Result<Cache, ModelError> {
        let device = self.embedding.weight.device();
        Ok(self.remember(Tensor::<1, Int>::from_data(prompts, &device).unsqueeze_dim(1)))
    }

    fn logits(&self, cache: &mut Cache, step: &Step) -> Result<Tensor<2>, ModelError> {
        if step.level() > 0 {
            let new = self.remember(step.tokens().unsqueeze_dim(1));
            // Beams were reordered, copied and dropped. Each takes the cache of its parent.
            let follow = |old: &Tensor<3>, new| {
                Tensor::cat(vec![old.clone().select(0, step.parents()), new], 1)
            };
            *cache = Cache {
                keys: follow(&cache.keys, new.keys),
                values: follow(&cache.values, new.values),
            };
        }
        Ok(self.predict(cache))
    }
}

fn score_without_cache(model: &Decoder, prompt: u32, id: &[u32], device: &Device) -> f32 {
    let tokens = Tensor::<1, Int>::from_data([&[prompt], id].concat().as_slice(), device);
    let log_prob = |(level, &token): (usize, &u32)| {
        let cache = model.remember(tokens.clone().narrow(0, 0, level + 1).unsqueeze());
        log_softmax(model.predict(&cache), 1).narrow(1, token as usize, 1).into_scalar::<f32>()
    };
    id.iter().enumerate().map(log_prob).sum()
}

fn main() -> Result<(), Box<dyn Error>> {
    let device = Backend::default().device()?;
    device.seed(1);
    let ids = (0..4096u32).step_by(37).map(|n| [9, 6, 3, 0].map(|shift| n >> shift & 7));
    let index = Index::build(&Catalog::from_ids(ids)?)?.to_device(&device)?;
    let (model, prompts) = (Decoder::new(&device), [2, 5]);

    let results = BeamSearch::new(4).run(&model, &prompts, &index)?;
    for (prompt, hits) in prompts.into_iter().zip(results) {
        for hit in hits? {
            let again = score_without_cache(&model, prompt, hit.tokens(), &device);
            println!(
                "prompt {prompt}: {:?} scores {:.4}, and {again:.4} without the cache",
                hit.tokens(),
                hit.score()
            );
            assert!((hit.score() - again).abs() < 1e-4);
        }
    }
    Ok(())
}
