//! T5's tensors, under the names that `transformers` gives them.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use super::{
    T5Error,
    config::Config,
    network::{AttentionLayer, DecoderBlock, EncoderBlock, FeedForwardLayer, Network},
};
use crate::models::{
    dropout::random,
    transformer::{
        attention::Projections,
        config::ConfigFile,
        layers::{FeedForward, RmsNorm},
        linear::Linear,
        loader::{Loader, Origin},
    },
};

pub(super) const EMBEDDINGS: [&str; 3] =
    ["shared.weight", "encoder.embed_tokens.weight", "decoder.embed_tokens.weight"];

impl Network {
    pub fn load(mut file: ConfigFile, origin: Origin) -> Result<Self, T5Error> {
        if let Origin::Files(source, ..) = origin {
            file.complete_start_token(source)?;
        }
        let config = Config::new(&file)?;
        let mut parts = Parts { loader: Loader::new(origin)?, config: &config };
        let shape = [config.vocab_size, config.d_model];
        let vocabulary = parts.loader.vocabulary(&EMBEDDINGS, shape, config.tie_word_embeddings)?;
        // The first T5 checkpoints have a cross-attention bias that `transformers` never reads.
        let unused = ["embed_tokens.weight", "EncDecAttention.relative_attention_bias.weight"];
        Ok(Self {
            decoder_embeddings: parts
                .loader
                .embeddings_or(EMBEDDINGS[2], &vocabulary.embeddings)?,
            embeddings: vocabulary.embeddings,
            output: Linear { weight: vocabulary.output, bias: None },
            encoder_positions: parts.positions("encoder")?,
            encoder: (0..config.num_layers).map(|i| parts.encoder(i)).collect::<Result<_, _>>()?,
            encoder_norm: parts.norm("encoder.final_layer_norm")?,
            decoder_positions: parts.positions("decoder")?,
            decoder: (0..config.decoder_layers())
                .map(|i| parts.decoder(i))
                .collect::<Result<_, _>>()?,
            decoder_norm: parts.norm("decoder.final_layer_norm")?,
            stored: parts.loader.finish(&file, &["encoder.", "decoder.", "lm_head."], &unused)?,
            config,
        })
    }

    /// Random weights with the variances that `transformers` gives a new T5.
    pub(super) fn random(file: ConfigFile, seed: u64, device: &Device) -> Result<Self, T5Error> {
        let Config { d_model, d_kv, .. } = Config::new(&file)?;
        let mut draw = |name: &str, shape: &[usize]| {
            let &[rows, inputs] = shape else { return vec![1.0; shape[0]] };
            let fan = match name {
                _ if name == EMBEDDINGS[0] => 1,
                _ if name.ends_with(".q.weight") => d_model * d_kv,
                _ if name.ends_with("attention_bias.weight") => d_model,
                _ => inputs,
            };
            let (mut random, limit) = (random(seed, name, 0), (3.0 / fan as f32).sqrt());
            (0..rows * inputs).map(|_| random.random_range(-limit..limit)).collect()
        };
        Self::load(file, Origin::New(&mut draw, &device.clone().without_autodiff()))
    }
}

struct Parts<'a, 'b> {
    loader: Loader<'a>,
    config: &'b Config,
}

impl Parts<'_, '_> {
    fn encoder(&mut self, block: usize) -> Result<EncoderBlock, T5Error> {
        let layer = |layer| format!("encoder.block.{block}.layer.{layer}");
        Ok(EncoderBlock {
            attention: self.attention(&layer(0), "SelfAttention")?,
            feed_forward: self.feed_forward(&layer(1))?,
        })
    }

    fn decoder(&mut self, block: usize) -> Result<DecoderBlock, T5Error> {
        let layer = |layer| format!("decoder.block.{block}.layer.{layer}");
        Ok(DecoderBlock {
            attention: self.attention(&layer(0), "SelfAttention")?,
            cross_attention: self.attention(&layer(1), "EncDecAttention")?,
            feed_forward: self.feed_forward(&layer(2))?,
        })
    }

    fn attention(&mut self, layer: &str, kind: &str) -> Result<AttentionLayer, T5Error> {
        let &Config { d_model, d_kv, num_heads, .. } = self.config;
        let norm = self.norm(&format!("{layer}.layer_norm"))?;
        let inner = d_kv * num_heads;
        let mut linear =
            |part, shape| self.loader.linear(&format!("{layer}.{kind}.{part}"), shape, false);
        let projections = Projections {
            query: linear("q", [inner, d_model])?,
            key: linear("k", [inner, d_model])?,
            value: linear("v", [inner, d_model])?,
            output: linear("o", [d_model, inner])?,
        };
        Ok(AttentionLayer { norm, projections })
    }

    fn feed_forward(&mut self, layer: &str) -> Result<FeedForwardLayer, T5Error> {
        let (&Config { d_model, d_ff, .. }, gated) = (self.config, self.config.is_gated());
        let name = |part| format!("{layer}.DenseReluDense.{part}");
        let mut linear = |part, shape| self.loader.linear(&name(part), shape, false);
        let dense = FeedForward {
            activated: linear(if gated { "wi_0" } else { "wi" }, [d_ff, d_model])?,
            linear: gated.then(|| linear("wi_1", [d_ff, d_model])).transpose()?,
            down: self.loader.wide_linear(&name("wo"), [d_model, d_ff])?,
        };
        Ok(FeedForwardLayer { norm: self.norm(&format!("{layer}.layer_norm"))?, dense })
    }

    fn positions(&mut self, side: &str) -> Result<Tensor<2>, T5Error> {
        let name = format!("{side}.block.0.layer.0.SelfAttention.relative_attention_bias.weight");
        let shape = [self.config.relative_attention_num_buckets, self.config.num_heads];
        self.loader.tensor(&name, shape)
    }

    fn norm(&mut self, name: &str) -> Result<RmsNorm, T5Error> {
        self.loader.rms_norm(name, self.config.d_model)
    }
}
