//! Llama, and Qwen2 and Qwen3, which are Llama with options.

mod config;
mod frequencies;

use config::Config;
pub(crate) use config::Family;

use super::transformer::{
    Limits, Network,
    config::ConfigFile,
    layers::{Attention, Embeddings, FeedForward, Layer, Linear, Norms, Positions, Stack},
    loader::{Loader, Origin},
};
use crate::Error;

/// The limit on a query's tokens, unless the user sets one or the model has fewer positions.
const DEFAULT_MAX_TOKENS: usize = 4096;

pub(crate) fn load(file: &ConfigFile, family: Family, origin: Origin) -> Result<Network, Error> {
    let config = Config::new(file, family)?;
    let mut loader = Loader::new(origin)?;
    let (names, shape) = (["model.embed_tokens.weight"], [config.vocab_size, config.hidden_size]);
    let vocabulary = loader.vocabulary(&names, shape, config.is_tied)?;
    let layers = (0..config.layers).map(|number| layer(&mut loader, number, &config));
    let decoder = Stack {
        name: "model".into(),
        embeddings: Embeddings { tokens: vocabulary.embeddings, scale: 1.0 },
        heads: config.heads,
        layers: layers.collect::<Result<_, _>>()?,
        norms: Norms::Before {
            last: loader.rms_norm("model.norm", config.hidden_size, config.epsilon)?,
        },
        positions: Positions::Rotary(config.frequencies),
        output_scale: 1.0,
    };
    Ok(Network {
        encoder: None,
        decoder,
        output: Linear::output(vocabulary.output, None),
        limits: Limits {
            vocab_size: config.vocab_size,
            default_tokens: DEFAULT_MAX_TOKENS.min(config.max_positions),
            most_tokens: config.max_positions,
            longest_id: usize::MAX,
        },
        trims_text: false,
        // Old checkpoints store the frequencies, which `transformers` computes again.
        stored: loader.finish(file, &["model.", "lm_head."], &["rotary_emb.inv_freq"])?,
        make_portable: Box::new(|stored| frequencies::write_for_version_4(&mut stored.config)),
    })
}

fn layer(loader: &mut Loader, number: usize, config: &Config) -> Result<Layer, Error> {
    let &Config { hidden_size: width, intermediate_size: inner, heads, epsilon, .. } = config;
    let (queries, keys) = (heads.queries * heads.dim, heads.key_values * heads.dim);
    let name = |part: &str| format!("model.layers.{number}.{part}");

    let [q, k, v] = ["q", "k", "v"].map(|part| name(&format!("self_attn.{part}_proj")));
    let [query, key, value] =
        loader.linears([(&q, queries), (&k, keys), (&v, keys)], width, config.has_qkv_bias)?;
    let output =
        loader.linear(&name("self_attn.o_proj"), [width, queries], config.has_output_bias)?;
    let (gate, up) = (name("mlp.gate_proj"), name("mlp.up_proj"));
    let [gate, up] = loader.linears([(&gate, inner), (&up, inner)], width, config.has_mlp_bias)?;
    let down = loader.linear(&name("mlp.down_proj"), [width, inner], config.has_mlp_bias)?;

    let mut norm = |part, width| loader.rms_norm(&name(part), width, epsilon);
    let head_norms = match config.has_qk_norm {
        true => Some([norm("self_attn.q_norm", heads.dim)?, norm("self_attn.k_norm", heads.dim)?]),
        false => None,
    };
    Ok(Layer {
        attention: Attention {
            norm: norm("input_layernorm", width)?,
            query,
            key,
            value,
            output,
            head_norms,
        },
        cross_attention: None,
        feed_forward: FeedForward {
            norm: norm("post_attention_layernorm", width)?,
            gate,
            up: Some(up),
            down,
            activation: config.activation,
        },
    })
}
