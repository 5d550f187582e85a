//! BART: an encoder and a decoder with learned positions, and a norm after each residual.

mod config;
mod load;

use burn::tensor::Tensor;
use config::Config;

#[cfg(feature = "t5")]
use super::transformer::teacher::Example;
use super::{
    dropout::Dropout,
    tensors::take_rows,
    transformer::{
        CheckpointState, Limits, Transformer,
        attention::{Attention, Projections},
        cache::{Block, Cache, Context},
        decode::Rows,
        encoder_decoder::{self, EncoderDecoder},
        layers::{FeedForward, LayerNorm},
        linear::Linear,
        matrix::{Matrix, Tokens},
        pattern::Pattern,
        stored::Stored,
        warm_up::AttentionKind,
    },
};

/// The table of positions begins with two rows that no position uses.
const POSITION_OFFSET: usize = 2;
/// PyTorch's default, which BART has no setting for.
const EPSILON: f64 = 1e-5;

pub(crate) struct Bart {
    config: Config,
    stored: Stored,
    encoder_embeddings: Embeddings,
    encoder_layers: Vec<EncoderLayer>,
    decoder_embeddings: Embeddings,
    decoder_layers: Vec<DecoderLayer>,
    lm_head: Linear,
}

struct EncoderLayer {
    self_attn: AttentionLayer,
    feed_forward: FeedForwardLayer,
}

struct DecoderLayer {
    self_attn: AttentionLayer,
    encoder_attn: AttentionLayer,
    feed_forward: FeedForwardLayer,
}

struct Embeddings {
    tokens: Matrix,
    positions: Tensor<2>,
    norm: LayerNorm,
}

impl Embeddings {
    fn forward(&self, tokens: Tokens, positions: &[usize], config: &Config) -> Tensor<2> {
        let rows = positions.iter().map(|at| at + POSITION_OFFSET);
        let x = self.tokens.embed(tokens) * config.embedding_scale();
        self.norm.forward(x + take_rows(self.positions.clone(), rows), EPSILON)
    }
}

struct AttentionLayer {
    projections: Projections,
    norm: LayerNorm,
}

impl AttentionLayer {
    /// The output projection, the residual and the norm.
    fn finish(&self, attended: Tensor<2>, x: Tensor<2>, dropout: &mut Dropout) -> Tensor<2> {
        self.norm.forward(self.projections.output.add_to(x, attended, dropout), EPSILON)
    }
}

struct FeedForwardLayer {
    dense: FeedForward,
    norm: LayerNorm,
}

impl FeedForwardLayer {
    fn forward(&self, x: Tensor<2>, config: &Config, dropout: &mut Dropout) -> Tensor<2> {
        self.norm.forward(self.dense.add_to(x.clone(), x, config.activation, dropout), EPSILON)
    }
}

impl EncoderDecoder for Bart {
    fn start_token(&self) -> u32 {
        self.config.start_token()
    }

    fn encode(&self, prompts: &[&[u32]], dropout: &mut Dropout) -> (Cache, Vec<Context>) {
        let (config, mut cache) = (&self.config, Cache::default());
        let pattern = Pattern::sequences(prompts, cache.next_block(), false);
        let attention = Attention::new(&cache, &pattern, config.encoder_heads());

        let tokens = prompts.concat();
        let x = self.encoder_embeddings.forward(Tokens::Host(&tokens), &pattern.positions, config);
        let mut x = dropout.apply(x);
        for (number, layer) in self.encoder_layers.iter().enumerate() {
            let (queries, own) = layer.self_attn.projections.project(x.clone());
            x = layer.self_attn.finish(attention.forward(number, queries, Some(&own)), x, dropout);
            x = layer.feed_forward.forward(x, config, dropout);
        }
        let cross = self.decoder_layers.iter().map(|layer| &layer.encoder_attn.projections);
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
        let self_attention = Attention::new(cache, self_pattern, config.decoder_heads());
        let cross_attention = Attention::new(cache, cross_pattern, config.decoder_heads());

        let x = self.decoder_embeddings.forward(tokens, &self_pattern.positions, config);
        let mut x = dropout.apply(x);
        let mut computed = Block::default();
        for (number, layer) in self.decoder_layers.iter().enumerate() {
            let (queries, own) = layer.self_attn.projections.project(x.clone());
            x = layer.self_attn.finish(
                self_attention.forward(number, queries, Some(&own)),
                x,
                dropout,
            );
            computed.layers.push(own);

            let queries = layer.encoder_attn.projections.query.forward(x.clone());
            x = layer.encoder_attn.finish(
                cross_attention.forward(number, queries, None),
                x,
                dropout,
            );
            x = layer.feed_forward.forward(x, config, dropout);
        }
        cache.push(computed);
        x
    }
}

impl Transformer for Bart {
    fn limits(&self) -> Limits {
        let positions = self.config.max_position_embeddings;
        Limits {
            vocab_size: self.config.vocab_size,
            default_tokens: positions,
            most_tokens: positions,
            longest_id: positions,
            bytes_per_token: self.config.decoder_heads().entry_bytes(self.decoder_layers.len()),
        }
    }

    fn read_prompts(&self, prompts: &[&[u32]]) -> CheckpointState {
        encoder_decoder::read_prompts(self, prompts)
    }

    fn decode(&self, rows: &Rows, cache: &mut Cache) -> Tensor<2> {
        encoder_decoder::decode(self, rows, cache)
    }

    fn output_layer(&self) -> &Linear {
        &self.lm_head
    }

    fn attention_kinds(&self) -> Vec<AttentionKind> {
        let sides = [self.config.encoder_heads(), self.config.decoder_heads()];
        sides.map(|heads| AttentionKind { heads, bias: None }).into()
    }

    #[cfg(feature = "t5")]
    fn teacher_force(&self, examples: &[Example], dropout: &mut Dropout) -> Tensor<2> {
        encoder_decoder::teacher_force(self, examples, dropout)
    }

    #[cfg(feature = "t5")]
    fn stored(&self) -> &Stored {
        &self.stored
    }

    fn portable(&self) -> Stored {
        let mut stored = self.stored.clone();
        load::tie_all_or_none(&mut stored);
        stored
    }
}
