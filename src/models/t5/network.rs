//! The encoder and the decoder.

use burn::tensor::Tensor;

use super::{config::Config, positions::position_bias};
use crate::models::{
    dropout::Dropout,
    transformer::{
        attention::{Attention, Projections},
        cache::{Block, Cache, Context},
        encoder_decoder::EncoderDecoder,
        layers::{FeedForward, RmsNorm},
        linear::Linear,
        matrix::{Matrix, Tokens},
        pattern::Pattern,
        stored::Stored,
    },
};

pub(crate) struct Network {
    pub(super) config: Config,
    pub(super) stored: Stored,
    /// `[vocab, d_model]`
    pub(super) embeddings: Matrix,
    /// The same matrix, unless an adapter has trained a copy on each side.
    pub(super) decoder_embeddings: Matrix,
    pub(super) output: Linear,
    pub(super) encoder_positions: Tensor<2>,
    pub(super) encoder: Vec<EncoderBlock>,
    pub(super) encoder_norm: RmsNorm,
    pub(super) decoder_positions: Tensor<2>,
    pub(super) decoder: Vec<DecoderBlock>,
    pub(super) decoder_norm: RmsNorm,
}

pub(super) struct EncoderBlock {
    pub attention: AttentionLayer,
    pub feed_forward: FeedForwardLayer,
}

pub(super) struct DecoderBlock {
    pub attention: AttentionLayer,
    pub cross_attention: AttentionLayer,
    pub feed_forward: FeedForwardLayer,
}

pub(super) struct AttentionLayer {
    pub norm: RmsNorm,
    pub projections: Projections,
}

pub(super) struct FeedForwardLayer {
    pub norm: RmsNorm,
    pub dense: FeedForward,
}

impl FeedForwardLayer {
    /// With the residual.
    fn forward(&self, x: Tensor<2>, config: &Config, dropout: &mut Dropout) -> Tensor<2> {
        let normed = self.norm.pending(&x, config.layer_norm_epsilon);
        self.dense.add_to(x, normed, config.activation, dropout)
    }
}

impl EncoderDecoder for Network {
    fn start_token(&self) -> u32 {
        self.config.start_token()
    }

    fn encode(&self, inputs: &[&[u32]], dropout: &mut Dropout) -> (Cache, Vec<Context>) {
        let config = &self.config;
        let (mut cache, epsilon) = (Cache::default(), config.layer_norm_epsilon);
        let pattern = Pattern::sequences(inputs, cache.next_block(), false);
        let bias = position_bias(self.encoder_positions.clone(), &pattern, config);
        let attention = Attention::new(&cache, &pattern, config.heads()).with_bias(bias);

        let mut x = dropout.apply(self.embeddings.embed(Tokens::Host(&inputs.concat())));
        for (layer, block) in self.encoder.iter().enumerate() {
            let AttentionLayer { norm, projections } = &block.attention;
            let (queries, own) = projections.project(norm.pending(&x, epsilon));
            let attended = attention.forward(layer, queries, Some(&own));
            x = projections.output.add_to(x, attended, dropout);
            x = block.feed_forward.forward(x, config, dropout);
        }
        let x = self.encoder_norm.forward(x, epsilon);

        let cross = self.decoder.iter().map(|block| &block.cross_attention.projections);
        cache.push(Block { layers: cross.map(|cross| cross.key_values(x.clone())).collect() });
        (cache, pattern.contexts())
    }

    fn run_decoder(
        &self,
        tokens: Tokens,
        self_pattern: &Pattern,
        cross_pattern: &Pattern,
        cache: &mut Cache,
        dropout: &mut Dropout,
    ) -> Tensor<2> {
        let config = &self.config;
        let bias = position_bias(self.decoder_positions.clone(), self_pattern, config);
        let self_attention = Attention::new(cache, self_pattern, config.heads()).with_bias(bias);
        let cross_attention = Attention::new(cache, cross_pattern, config.heads());

        let mut x = dropout.apply(self.decoder_embeddings.embed(tokens));
        let (mut computed, epsilon) = (Block::default(), config.layer_norm_epsilon);
        for (layer, block) in self.decoder.iter().enumerate() {
            let AttentionLayer { norm, projections } = &block.attention;
            let (queries, own) = projections.project(norm.pending(&x, epsilon));
            let attended = self_attention.forward(layer, queries, Some(&own));
            x = projections.output.add_to(x, attended, dropout);
            computed.layers.push(own);

            let AttentionLayer { norm, projections } = &block.cross_attention;
            let queries = projections.query.forward(norm.pending(&x, epsilon));
            let attended = cross_attention.forward(layer, queries, None);
            x = projections.output.add_to(x, attended, dropout);
            x = block.feed_forward.forward(x, config, dropout);
        }
        cache.push(computed);
        self.decoder_norm.forward(x, epsilon) * config.output_scale()
    }
}
