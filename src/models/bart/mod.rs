//! BART: an encoder and a decoder with learned positions, and a norm after each residual.

mod config;

use config::Config;

use super::transformer::{
    Encoder, Limits, Network,
    config::ConfigFile,
    layers::{Attention, Embeddings, FeedForward, Layer, Linear, Norm, Norms, Positions, Stack},
    loader::{Loader, Origin},
    matrix::Matrix,
    stored::Stored,
    weights::{OUTPUT, OUTPUT_BIAS},
};
use crate::Error;

/// The table of positions begins with two rows that no position uses.
const POSITION_OFFSET: usize = 2;
/// PyTorch's default, which BART has no setting for.
const EPSILON: f64 = 1e-5;

pub(crate) fn load(mut file: ConfigFile, origin: Origin) -> Result<Network, Error> {
    if let Origin::Files(source, ..) = origin {
        file.complete_start_token(source)?;
    }
    let config = Config::new(&file)?;
    let mut loader = Loader::new(origin)?;
    // The base models were saved as `BartModel`, whose names lack the prefix.
    let prefix = if loader.has("encoder.embed_positions.weight") { "" } else { "model." };
    let (encoder, decoder) = (format!("{prefix}encoder"), format!("{prefix}decoder"));

    let shape = [config.vocab_size, config.d_model];
    let names = [
        &*format!("{prefix}shared.weight"),
        &*format!("{encoder}.embed_tokens.weight"),
        &*format!("{decoder}.embed_tokens.weight"),
    ];
    let vocabulary = loader.vocabulary(&names, shape, config.tie_word_embeddings)?;
    let bias = loader.has(OUTPUT_BIAS).then(|| loader.per_token(OUTPUT_BIAS, [1, shape[0]], 1));
    let bias = bias.transpose()?.map(|bias| bias.reshape([shape[0]]));

    let (mut parts, positions) =
        (Parts { loader, config: &config }, config.max_position_embeddings);
    let stack = parts.stack(&encoder, &vocabulary.embeddings, false)?;
    Ok(Network {
        encoder: Some(Encoder { stack, start_token: config.start_token() }),
        decoder: parts.stack(&decoder, &vocabulary.embeddings, true)?,
        output: Linear::output(vocabulary.output, bias),
        limits: Limits {
            vocab_size: config.vocab_size,
            default_tokens: positions,
            most_tokens: positions,
            longest_id: positions,
        },
        trims_text: false,
        // Checkpoints that were converted from fairseq have its version numbers.
        stored: parts.loader.finish(
            &file,
            &[&encoder, &decoder, "lm_head."],
            &["coder.version"],
        )?,
        make_portable: Box::new(tie_all_or_none),
    })
}

/// `transformers` 5 ties the four tables of tokens together, or else looks for every one.
fn tie_all_or_none(stored: &mut Stored) {
    let prefix = if stored.parameters.contains_key("shared.weight") { "" } else { "model." };
    let [encoder, decoder] =
        ["encoder", "decoder"].map(|side| format!("{prefix}{side}.embed_tokens.weight"));
    let others = [OUTPUT, &encoder, &decoder];
    if others.iter().any(|&name| stored.parameters.contains_key(name)) {
        for name in others {
            stored.untie(name, &format!("{prefix}shared.weight"));
        }
    }
}

struct Parts<'a, 'b> {
    loader: Loader<'a>,
    config: &'b Config,
}

impl Parts<'_, '_> {
    fn stack(&mut self, side: &str, shared: &Matrix, is_decoder: bool) -> Result<Stack, Error> {
        let config = self.config;
        let (heads, count, inner) = match is_decoder {
            true => (config.decoder_heads(), config.decoder_layers, config.decoder_ffn_dim),
            false => (config.encoder_heads(), config.encoder_layers, config.encoder_ffn_dim),
        };
        // In `transformers` 5, each side of an untied model has embeddings of its own.
        let tokens = self.loader.embeddings_or(&format!("{side}.embed_tokens.weight"), shared)?;
        let shape = [config.max_position_embeddings + POSITION_OFFSET, config.d_model];
        let table = self.loader.tensor(&format!("{side}.embed_positions.weight"), shape)?;
        let first = self.norm(&format!("{side}.layernorm_embedding"))?;

        let mut layers = Vec::new();
        for layer in (0..count).map(|number| format!("{side}.layers.{number}")) {
            let mut attention = |kind| self.attention(&format!("{layer}.{kind}"));
            layers.push(Layer {
                attention: attention("self_attn")?,
                cross_attention: is_decoder.then(|| attention("encoder_attn")).transpose()?,
                feed_forward: self.feed_forward(&layer, inner)?,
            });
        }
        Ok(Stack {
            name: side.into(),
            embeddings: Embeddings { tokens, scale: config.embedding_scale() },
            heads,
            positions: Positions::Learned(table.narrow(
                0,
                POSITION_OFFSET,
                config.max_position_embeddings,
            )),
            layers,
            norms: Norms::After { first },
            output_scale: 1.0,
        })
    }

    fn attention(&mut self, name: &str) -> Result<Attention, Error> {
        let width = self.config.d_model;
        let [q, k, v, out] = ["q", "k", "v", "out"].map(|part| format!("{name}.{part}_proj"));
        let [query, key, value] =
            self.loader.linears([(&q, width), (&k, width), (&v, width)], width, true)?;
        let output = self.loader.linear(&out, [width, width], true)?;
        let norm = self.norm(&format!("{name}_layer_norm"))?;
        Ok(Attention { norm, query, key, value, output, head_norms: None })
    }

    fn feed_forward(&mut self, layer: &str, inner: usize) -> Result<FeedForward, Error> {
        let width = self.config.d_model;
        Ok(FeedForward {
            gate: self.loader.linear(&format!("{layer}.fc1"), [inner, width], true)?,
            up: None,
            down: self.loader.linear(&format!("{layer}.fc2"), [width, inner], true)?,
            norm: self.norm(&format!("{layer}.final_layer_norm"))?,
            activation: self.config.activation,
        })
    }

    fn norm(&mut self, name: &str) -> Result<Norm, Error> {
        self.loader.layer_norm(name, self.config.d_model, EPSILON)
    }
}
