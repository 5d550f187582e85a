//! The encoder and the decoder.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};

use super::{config::Config, positions::position_bias};
use crate::models::{
    tensors::embed,
    transformer::{
        attention::{Attention, Projections},
        cache::{Block, Cache, Context},
        layers::{FeedForward, RmsNorm},
        linear::Linear,
        pattern::Pattern,
    },
};

#[derive(Module, Debug)]
pub(super) struct Network {
    /// `[vocab, d_model]`
    pub embeddings: Param<Tensor<2>>,
    /// `[vocab, d_model]`, unless the embeddings serve.
    pub output: Option<Param<Tensor<2>>>,
    pub encoder_positions: Param<Tensor<2>>,
    pub encoder: Vec<EncoderBlock>,
    pub encoder_norm: RmsNorm,
    pub decoder_positions: Param<Tensor<2>>,
    pub decoder: Vec<DecoderBlock>,
    pub decoder_norm: RmsNorm,
}

#[derive(Module, Debug)]
pub(super) struct EncoderBlock {
    pub attention: AttentionLayer,
    pub feed_forward: FeedForwardLayer,
}

#[derive(Module, Debug)]
pub(super) struct DecoderBlock {
    pub attention: AttentionLayer,
    pub cross_attention: AttentionLayer,
    pub feed_forward: FeedForwardLayer,
}

#[derive(Module, Debug)]
pub(super) struct AttentionLayer {
    pub norm: RmsNorm,
    pub projections: Projections,
}

#[derive(Module, Debug)]
pub(super) struct FeedForwardLayer {
    pub norm: RmsNorm,
    pub dense: FeedForward,
}

impl FeedForwardLayer {
    /// With the residual.
    fn forward(&self, x: Tensor<2>, config: &Config) -> Tensor<2> {
        let normed = self.norm.forward(x.clone(), config.layer_norm_epsilon);
        self.dense.forward(normed, config.activation) + x
    }
}

impl Network {
    pub fn output_layer(&self) -> Linear {
        Linear { weight: self.output.as_ref().unwrap_or(&self.embeddings).clone(), bias: None }
    }

    /// A cache with the keys and values for cross-attention, and where each input's are. There is
    /// at least one input. Each has a token, and all tokens are in the vocabulary.
    pub fn encode(&self, inputs: &[&[u32]], config: &Config) -> (Cache, Vec<Context>) {
        let (mut cache, epsilon) = (Cache::default(), config.layer_norm_epsilon);
        let pattern = Pattern::sequences(inputs, cache.next_block(), false);
        let bias = position_bias(self.encoder_positions.val(), &pattern, config);
        let attention = Attention::new(&cache, &pattern, config.heads()).with_bias(bias);

        let mut x = embed(&self.embeddings.val(), &inputs.concat());
        for (layer, block) in self.encoder.iter().enumerate() {
            let AttentionLayer { norm, projections } = &block.attention;
            let (queries, own) = projections.project(norm.forward(x.clone(), epsilon));
            x = projections.output.forward(attention.forward(layer, queries, Some(&own))) + x;
            x = block.feed_forward.forward(x, config);
        }
        let x = self.encoder_norm.forward(x, epsilon);

        let cross = self.decoder.iter().map(|block| &block.cross_attention.projections);
        cache.push(Block { layers: cross.map(|cross| cross.key_values(x.clone())).collect() });
        (cache, pattern.contexts())
    }

    /// From `tokens` to what the output layer takes. It adds their block to `cache`.
    pub fn decode(
        &self,
        tokens: &[u32],
        self_pattern: &Pattern,
        cross_pattern: &Pattern,
        cache: &mut Cache,
        config: &Config,
    ) -> Tensor<2> {
        let bias = position_bias(self.decoder_positions.val(), self_pattern, config);
        let self_attention = Attention::new(cache, self_pattern, config.heads()).with_bias(bias);
        let cross_attention = Attention::new(cache, cross_pattern, config.heads());

        let (mut x, mut computed) = (embed(&self.embeddings.val(), tokens), Block::default());
        let epsilon = config.layer_norm_epsilon;
        for (layer, block) in self.decoder.iter().enumerate() {
            let AttentionLayer { norm, projections } = &block.attention;
            let (queries, own) = projections.project(norm.forward(x.clone(), epsilon));
            x = projections.output.forward(self_attention.forward(layer, queries, Some(&own))) + x;
            computed.layers.push(own);

            let AttentionLayer { norm, projections } = &block.cross_attention;
            let queries = projections.query.forward(norm.forward(x.clone(), epsilon));
            x = projections.output.forward(cross_attention.forward(layer, queries, None)) + x;
            x = block.feed_forward.forward(x, config);
        }
        cache.push(computed);
        self.decoder_norm.forward(x, epsilon) * config.output_scale()
    }
}
