//! BERT: an encoder alone, with learned positions and a norm after each residual.

mod config;
pub(crate) mod sentences;

use config::Config;

use super::transformer::{
    config::ConfigFile,
    layers::{Attention, Embeddings, FeedForward, Layer, Norm, Norms, Positions, Stack},
    loader::{Loader, Origin},
    pattern::Heads,
};
use crate::Error;

pub(crate) struct Bert {
    pub stack: Stack,
    /// The most tokens that it reads.
    pub positions: usize,
}

pub(crate) fn load(file: &ConfigFile, origin: Origin) -> Result<Bert, Error> {
    let config = &Config::new(file)?;
    let mut parts = Parts { loader: Loader::new(origin)?.without_gpu_engine(), config };
    let (width, positions) = (config.hidden_size, config.max_position_embeddings);
    let loader = &mut parts.loader;
    let tokens = loader.table("embeddings.word_embeddings.weight", [config.vocab_size, width])?;
    let table = loader.tensor("embeddings.position_embeddings.weight", [positions, width])?;
    let segments = loader
        .tensor("embeddings.token_type_embeddings.weight", [config.type_vocab_size, width])?;

    let layers =
        (0..config.num_hidden_layers).map(|at| parts.layer(&format!("encoder.layer.{at}")));
    let (layers, heads) = (layers.collect::<Result<_, _>>()?, config.num_attention_heads);
    let stack = Stack {
        name: "encoder".into(),
        embeddings: Embeddings { tokens, scale: 1.0 },
        heads: Heads::scaled(heads, heads, width / heads),
        // A single text is all of the first segment.
        positions: Positions::Learned(table + segments.narrow(0, 0, 1)),
        layers,
        norms: Norms::After { first: parts.norm("embeddings.LayerNorm")? },
        output_scale: 1.0,
    };
    parts.loader.finish(file, &["embeddings.", "encoder."], &["position_ids", "token_type_ids"])?;
    Ok(Bert { stack, positions })
}

struct Parts<'a, 'b> {
    loader: Loader<'a>,
    config: &'b Config,
}

impl Parts<'_, '_> {
    fn layer(&mut self, layer: &str) -> Result<Layer, Error> {
        let (width, inner) = (self.config.hidden_size, self.config.intermediate_size);
        let [q, k, v] =
            ["query", "key", "value"].map(|part| format!("{layer}.attention.self.{part}"));
        let [query, key, value] =
            self.loader.linears([(&q, width), (&k, width), (&v, width)], width, true)?;
        let attention = Attention {
            output: self.loader.linear(
                &format!("{layer}.attention.output.dense"),
                [width, width],
                true,
            )?,
            norm: self.norm(&format!("{layer}.attention.output.LayerNorm"))?,
            head_norms: None,
            query,
            key,
            value,
        };
        let feed_forward = FeedForward {
            gate: self.loader.linear(
                &format!("{layer}.intermediate.dense"),
                [inner, width],
                true,
            )?,
            up: None,
            down: self.loader.linear(&format!("{layer}.output.dense"), [width, inner], true)?,
            norm: self.norm(&format!("{layer}.output.LayerNorm"))?,
            activation: self.config.activation,
        };
        Ok(Layer { attention, cross_attention: None, feed_forward })
    }

    fn norm(&mut self, name: &str) -> Result<Norm, Error> {
        let (width, epsilon) = (self.config.hidden_size, self.config.layer_norm_eps);
        // Google's own checkpoints have kept TensorFlow's names.
        let [scale, shift] = ["gamma", "beta"].map(|part| format!("{name}.{part}"));
        if !self.loader.has(&scale) {
            return self.loader.layer_norm(name, width, epsilon);
        }
        let scale = self.loader.tensor(&scale, [width])?;
        Ok(Norm {
            name: name.into(),
            scale,
            shift: Some(self.loader.tensor(&shift, [width])?),
            epsilon,
        })
    }
}
