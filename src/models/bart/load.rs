//! BART's tensors, under the names that `transformers` gives them.

use burn::tensor::{Device, Tensor};

use super::{
    AttentionLayer, Bart, DecoderLayer, Embeddings, EncoderLayer, FeedForwardLayer,
    POSITION_OFFSET, config::Config,
};
use crate::{
    hub::Source,
    models::transformer::{
        CheckpointError, attention::Projections, config::ConfigFile, layers::FeedForward,
        linear::Linear, loader::Loader, weights::Weights,
    },
};

const OUTPUT_BIAS: &str = "final_logits_bias";

impl Bart {
    pub fn load(
        mut file: ConfigFile,
        source: &Source,
        device: &Device,
    ) -> Result<Self, CheckpointError> {
        file.complete_start_token(source)?;
        let config = Config::new(&file)?;
        let mut loader = Loader { weights: Weights::open(source)?, device };
        // The base models were saved as `BartModel`, whose names lack the prefix.
        let prefix =
            if loader.weights.has("encoder.embed_positions.weight") { "" } else { "model." };
        let (encoder, decoder) = (format!("{prefix}encoder"), format!("{prefix}decoder"));

        let shape = [config.vocab_size, config.d_model];
        let names = [
            &*format!("{prefix}shared.weight"),
            &*format!("{encoder}.embed_tokens.weight"),
            &*format!("{decoder}.embed_tokens.weight"),
        ];
        let (shared, output) =
            loader.weights.take_vocabulary(&names, shape, config.tie_word_embeddings)?;
        let shared = loader.upload(shared);
        let output = output.map_or_else(|| shared.clone(), |output| loader.upload(output));
        let bias =
            loader.weights.has(OUTPUT_BIAS).then(|| loader.tensor(OUTPUT_BIAS, [1, shape[0]]));
        let lm_head = Linear::new(output, bias.transpose()?.map(|bias| bias.reshape([shape[0]])));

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
        parts.loader.weights.finish(&[&encoder, &decoder, "lm_head."], &["coder.version"])?;
        Ok(Self {
            config,
            encoder_embeddings,
            encoder_layers,
            decoder_embeddings,
            decoder_layers,
            lm_head,
        })
    }
}

struct Parts<'a> {
    loader: Loader<'a>,
    config: &'a Config,
}

impl Parts<'_> {
    fn embeddings(
        &mut self,
        side: &str,
        shared: &Tensor<2>,
    ) -> Result<Embeddings, CheckpointError> {
        let (loader, width) = (&mut self.loader, self.config.d_model);
        // In `transformers` 5, each side of an untied model has embeddings of its own.
        let (own, mut tokens) = (format!("{side}.embed_tokens.weight"), shared.clone());
        if loader.weights.has(&own) {
            let own = loader.weights.take(&own, &shared.dims())?;
            if own.as_bytes() != shared.to_data().as_bytes() {
                tokens = loader.upload(own);
            }
        }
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
