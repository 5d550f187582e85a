//! T5's layers, under the names that `transformers` gives their tensors.

use super::{DEFAULT_MAX_TOKENS, MOST_TOKENS, config::Config, positions::position_bias};
use crate::{
    Error,
    models::transformer::{
        Encoder, Limits, Network,
        config::ConfigFile,
        layers::{
            Attention, Embeddings, FeedForward, Layer, Linear, Norm, Norms, Positions, Stack,
        },
        loader::{Loader, Origin},
        matrix::Matrix,
        stored::{Stored, Values},
        weights::OUTPUT,
    },
};

pub(super) const EMBEDDINGS: [&str; 3] =
    ["shared.weight", "encoder.embed_tokens.weight", "decoder.embed_tokens.weight"];

pub(crate) fn load(mut file: ConfigFile, origin: Origin) -> Result<Network, Error> {
    if let Origin::Files(source, ..) = origin {
        file.complete_start_token(source)?;
    }
    let config = Config::new(&file)?;
    let mut parts = Parts { loader: Loader::new(origin)?, config: &config };
    let shape = [config.vocab_size, config.d_model];
    let vocabulary = parts.loader.vocabulary(&EMBEDDINGS, shape, config.tie_word_embeddings)?;
    // The same matrix, unless an adapter has trained a copy on each side.
    let of_decoder = parts.loader.embeddings_or(EMBEDDINGS[2], &vocabulary.embeddings)?;
    let stack = parts.stack(vocabulary.embeddings, false)?;
    // The first T5 checkpoints have a cross-attention bias that `transformers` never reads.
    let unused = ["embed_tokens.weight", "EncDecAttention.relative_attention_bias.weight"];
    Ok(Network {
        encoder: Some(Encoder { stack, start_token: config.start_token() }),
        decoder: parts.stack(of_decoder, true)?,
        output: Linear::output(vocabulary.output, None),
        limits: Limits {
            vocab_size: config.vocab_size,
            default_tokens: DEFAULT_MAX_TOKENS,
            most_tokens: MOST_TOKENS,
            longest_id: usize::MAX,
        },
        trims_text: true,
        stored: parts.loader.finish(&file, &["encoder.", "decoder.", "lm_head."], &unused)?,
        make_portable: Box::new(move |stored| make_portable(stored, &config)),
    })
}

/// Version 4 scales the output if and only if it is tied, and version 5 never scales an mT5's. Where
/// that would be wrong, the output layer is saved apart, with the scale in it.
fn make_portable(stored: &mut Stored, config: &Config) {
    let are_sides_apart = stored.parameters.contains_key(EMBEDDINGS[2]);
    if are_sides_apart {
        stored.untie(EMBEDDINGS[1], EMBEDDINGS[0]);
        stored.refuse_version_4();
    }
    let is_scaled = config.is_scaled()
        && !are_sides_apart
        && !stored.parameters.contains_key(OUTPUT)
        && stored.config["model_type"] == "t5";
    if !is_scaled {
        let output = stored.untie(OUTPUT, EMBEDDINGS[0]);
        output.values = Values::Flat(output.values.flat() * config.output_scale());
    }
    stored.config["scale_decoder_outputs"] = is_scaled.into();
    stored.config["decoder_start_token_id"] = config.start_token().into();
}

struct Parts<'a, 'b> {
    loader: Loader<'a>,
    config: &'b Config,
}

impl Parts<'_, '_> {
    fn stack(&mut self, tokens: Matrix, is_decoder: bool) -> Result<Stack, Error> {
        let config = self.config;
        let (side, count, output_scale) = match is_decoder {
            true => ("decoder", config.decoder_layers(), config.output_scale()),
            false => ("encoder", config.num_layers, 1.0),
        };
        let name = format!("{side}.block.0.layer.0.SelfAttention.relative_attention_bias.weight");
        let table =
            self.loader.tensor(&name, [config.relative_attention_num_buckets, config.num_heads])?;

        let mut layers = Vec::new();
        for block in 0..count {
            let part = |number| format!("{side}.block.{block}.layer.{number}");
            layers.push(Layer {
                attention: self.attention(&part(0), "SelfAttention")?,
                cross_attention: is_decoder
                    .then(|| self.attention(&part(1), "EncDecAttention"))
                    .transpose()?,
                feed_forward: self.feed_forward(&part(if is_decoder { 2 } else { 1 }))?,
            });
        }
        Ok(Stack {
            name: side.into(),
            embeddings: Embeddings { tokens, scale: 1.0 },
            heads: config.heads(),
            positions: Positions::Relative(position_bias(table, is_decoder, config)),
            layers,
            norms: Norms::Before { last: self.norm(&format!("{side}.final_layer_norm"))? },
            output_scale,
        })
    }

    fn attention(&mut self, layer: &str, kind: &str) -> Result<Attention, Error> {
        let (width, inner) = (self.config.d_model, self.config.d_kv * self.config.num_heads);
        let norm = self.norm(&format!("{layer}.layer_norm"))?;
        let [q, k, v, o] = ["q", "k", "v", "o"].map(|part| format!("{layer}.{kind}.{part}"));
        let [query, key, value] =
            self.loader.linears([(&q, inner), (&k, inner), (&v, inner)], width, false)?;
        let output = self.loader.linear(&o, [width, inner], false)?;
        Ok(Attention { norm, query, key, value, output, head_norms: None })
    }

    fn feed_forward(&mut self, layer: &str) -> Result<FeedForward, Error> {
        let &Config { d_model, d_ff, activation, .. } = self.config;
        let name = |part| format!("{layer}.DenseReluDense.{part}");
        let (gate, up) = if self.config.is_gated() {
            let [gate, up] = self.loader.linears(
                [(&name("wi_0"), d_ff), (&name("wi_1"), d_ff)],
                d_model,
                false,
            )?;
            (gate, Some(up))
        } else {
            (self.loader.linear(&name("wi"), [d_ff, d_model], false)?, None)
        };
        let down = self.loader.linear(&name("wo"), [d_model, d_ff], false)?;
        Ok(FeedForward {
            norm: self.norm(&format!("{layer}.layer_norm"))?,
            gate,
            up,
            down,
            activation,
        })
    }

    fn norm(&mut self, name: &str) -> Result<Norm, Error> {
        self.loader.rms_norm(name, self.config.d_model, self.config.layer_norm_epsilon)
    }
}
