//! BART's tensors, under the names that `transformers` gives them.

use super::{
    AttentionLayer, Bart, DecoderLayer, Embeddings, EncoderLayer, FeedForwardLayer,
    POSITION_OFFSET, config::Config,
};
use crate::models::transformer::{
    CheckpointError,
    attention::Projections,
    config::ConfigFile,
    layers::FeedForward,
    linear::Linear,
    loader::{Loader, Origin},
    matrix::Matrix,
    stored::Stored,
    weights::OUTPUT,
};

const OUTPUT_BIAS: &str = "final_logits_bias";

impl Bart {
    pub fn load(mut file: ConfigFile, origin: Origin) -> Result<Self, CheckpointError> {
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
        // In `transformers` the bias is a buffer, which training leaves alone.
        let bias = bias.transpose()?.map(|bias| bias.reshape([shape[0]]).detach());
        let (shared, lm_head) = (vocabulary.embeddings, Linear { weight: vocabulary.output, bias });

        let mut parts = Parts { loader, config: &config };
        let encoder_embeddings = parts.embeddings(&encoder, &shared)?;
        let decoder_embeddings = parts.embeddings(&decoder, &shared)?;
        let (mut encoder_layers, mut decoder_layers) = (Vec::new(), Vec::new());
        for layer in (0..config.encoder_layers).map(|number| format!("{encoder}.layers.{number}")) {
            encoder_layers.push(EncoderLayer {
                self_attn: parts.attention(&format!("{layer}.self_attn"))?,
                feed_forward: parts.feed_forward(&layer, config.encoder_ffn_dim)?,
            });
        }
        for layer in (0..config.decoder_layers).map(|number| format!("{decoder}.layers.{number}")) {
            decoder_layers.push(DecoderLayer {
                self_attn: parts.attention(&format!("{layer}.self_attn"))?,
                encoder_attn: parts.attention(&format!("{layer}.encoder_attn"))?,
                feed_forward: parts.feed_forward(&layer, config.decoder_ffn_dim)?,
            });
        }
        // Checkpoints that were converted from fairseq have its version numbers.
        let stored =
            parts.loader.finish(&file, &[&encoder, &decoder, "lm_head."], &["coder.version"])?;
        Ok(Self {
            config,
            stored,
            encoder_embeddings,
            encoder_layers,
            decoder_embeddings,
            decoder_layers,
            lm_head,
        })
    }
}

/// `transformers` 5 ties the four tables of tokens together, or else looks for every one.
pub(super) fn tie_all_or_none(stored: &mut Stored) {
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
    fn embeddings(&mut self, side: &str, shared: &Matrix) -> Result<Embeddings, CheckpointError> {
        let (loader, width) = (&mut self.loader, self.config.d_model);
        // In `transformers` 5, each side of an untied model has embeddings of its own.
        let tokens = loader.embeddings_or(&format!("{side}.embed_tokens.weight"), shared)?;
        let positions = [self.config.max_position_embeddings + POSITION_OFFSET, width];
        Ok(Embeddings {
            tokens,
            positions: loader.tensor(&format!("{side}.embed_positions.weight"), positions)?,
            norm: loader.layer_norm(&format!("{side}.layernorm_embedding"), width)?,
        })
    }

    fn attention(&mut self, name: &str) -> Result<AttentionLayer, CheckpointError> {
        let width = self.config.d_model;
        let mut linear = |part| self.loader.linear(&format!("{name}.{part}"), [width, width], true);
        let projections = Projections {
            query: linear("q_proj")?,
            key: linear("k_proj")?,
            value: linear("v_proj")?,
            output: linear("out_proj")?,
        };
        let norm = self.loader.layer_norm(&format!("{name}_layer_norm"), width)?;
        Ok(AttentionLayer { projections, norm })
    }

    fn feed_forward(
        &mut self,
        layer: &str,
        inner: usize,
    ) -> Result<FeedForwardLayer, CheckpointError> {
        let (loader, width) = (&mut self.loader, self.config.d_model);
        let dense = FeedForward {
            activated: loader.linear(&format!("{layer}.fc1"), [inner, width], true)?,
            linear: None,
            down: loader.linear(&format!("{layer}.fc2"), [width, inner], true)?,
        };
        let norm = loader.layer_norm(&format!("{layer}.final_layer_norm"), width)?;
        Ok(FeedForwardLayer { dense, norm })
    }
}
