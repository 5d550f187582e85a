//! Llama, and Qwen2 and Qwen3, which are Llama with options.

mod config;
mod frequencies;

use burn::tensor::Tensor;
use config::Config;
pub(crate) use config::Family;

#[cfg(feature = "t5")]
use super::transformer::teacher::Example;
use super::{
    dropout::Dropout,
    tensors::take_rows,
    transformer::{
        CheckpointError, CheckpointState, Limits, Transformer,
        attention::{Attention, Projections},
        cache::{Block, Cache},
        config::ConfigFile,
        decode::Rows,
        layers::{FeedForward, RmsNorm},
        linear::Linear,
        loader::{Loader, Origin},
        matrix::{Matrix, Tokens},
        pattern::Pattern,
        prefill::Prefill,
        rotary::Rotation,
        stored::Stored,
        warm_up::AttentionKind,
    },
};

/// The limit on a query's tokens, unless the user sets one or the model has fewer positions.
const DEFAULT_MAX_TOKENS: usize = 4096;

pub(crate) struct Llama {
    config: Config,
    stored: Stored,
    embed_tokens: Matrix,
    layers: Vec<Layer>,
    norm: RmsNorm,
    lm_head: Linear,
    prefill: Prefill,
}

struct Layer {
    input_norm: RmsNorm,
    attention: Projections,
    /// Only Qwen3 has these two.
    q_norm: Option<RmsNorm>,
    k_norm: Option<RmsNorm>,
    mlp_norm: RmsNorm,
    mlp: FeedForward,
}

impl Llama {
    pub fn load(
        file: &ConfigFile,
        family: Family,
        origin: Origin,
    ) -> Result<Self, CheckpointError> {
        let config = Config::new(file, family)?;
        let mut loader = Loader::new(origin)?;
        let (names, shape) =
            (["model.embed_tokens.weight"], [config.vocab_size, config.hidden_size]);
        let vocabulary = loader.vocabulary(&names, shape, config.is_tied)?;
        let layers = (0..config.layers).map(|layer| Layer::load(&mut loader, layer, &config));
        let layers = layers.collect::<Result<_, _>>()?;
        let norm = loader.rms_norm("model.norm", config.hidden_size)?;
        // Old checkpoints store the frequencies, which `transformers` computes again.
        let stored = loader.finish(file, &["model.", "lm_head."], &["rotary_emb.inv_freq"])?;

        let prefill = Prefill::new(config.heads.entry_bytes(config.layers));
        let lm_head = Linear { weight: vocabulary.output, bias: None };
        Ok(Self {
            config,
            stored,
            embed_tokens: vocabulary.embeddings,
            layers,
            norm,
            lm_head,
            prefill,
        })
    }

    /// Adds the block of `tokens` to `cache`, and gives what the output layer takes: for the rows
    /// `wanted`, or for all. It is `None` if no row is wanted.
    fn forward(
        &self,
        tokens: Tokens,
        pattern: &Pattern,
        wanted: Option<&[usize]>,
        cache: &mut Cache,
        dropout: &mut Dropout,
    ) -> Option<Tensor<2>> {
        let (config, device) = (&self.config, self.embed_tokens.device());
        let rotation = Rotation::new(&config.frequencies, &pattern.positions, &device);
        let attention = Attention::new(cache, pattern, config.heads);

        let mut x = dropout.apply(self.embed_tokens.embed(tokens));
        let mut computed = Block::default();
        for (number, layer) in self.layers.iter().enumerate() {
            let normed = layer.input_norm.pending(&x, config.epsilon);
            let (mut queries, mut own) = layer.attention.project(normed);
            if let (Some(q_norm), Some(k_norm)) = (&layer.q_norm, &layer.k_norm) {
                queries = q_norm.forward(queries, config.epsilon);
                own.keys = k_norm.forward(own.keys, config.epsilon);
            }
            own.keys = rotation.apply(own.keys);
            let mut attended = attention.forward(number, rotation.apply(queries), Some(&own));
            computed.layers.push(own);

            // From here on, the last layer adds nothing to the cache.
            if let Some(wanted) = wanted.filter(|_| number + 1 == self.layers.len()) {
                if wanted.is_empty() {
                    cache.push(computed);
                    return None;
                }
                [x, attended] = [x, attended].map(|all| take_rows(all, wanted.iter().copied()));
            }
            x = layer.attention.output.add_to(x, attended, dropout);
            let normed = layer.mlp_norm.pending(&x, config.epsilon);
            x = layer.mlp.add_to(x, normed, config.activation, dropout);
        }
        cache.push(computed);
        Some(self.norm.forward(x, config.epsilon))
    }
}

impl Layer {
    fn load(loader: &mut Loader, number: usize, config: &Config) -> Result<Self, CheckpointError> {
        let &Config { hidden_size: width, intermediate_size: inner, heads, .. } = config;
        let (queries, keys) = (heads.queries * heads.dim, heads.key_values * heads.dim);
        let name = |part| format!("model.layers.{number}.{part}");
        let mut linear = |part, shape, has_bias| loader.linear(&name(part), shape, has_bias);
        let attention = Projections {
            query: linear("self_attn.q_proj", [queries, width], config.has_qkv_bias)?,
            key: linear("self_attn.k_proj", [keys, width], config.has_qkv_bias)?,
            value: linear("self_attn.v_proj", [keys, width], config.has_qkv_bias)?,
            output: linear("self_attn.o_proj", [width, queries], config.has_output_bias)?,
        };
        let mlp = FeedForward {
            activated: linear("mlp.gate_proj", [inner, width], config.has_mlp_bias)?,
            linear: Some(linear("mlp.up_proj", [inner, width], config.has_mlp_bias)?),
            down: linear("mlp.down_proj", [width, inner], config.has_mlp_bias)?,
        };
        let mut norm = |part, width| loader.rms_norm(&name(part), width);
        Ok(Self {
            input_norm: norm("input_layernorm", width)?,
            attention,
            q_norm: config.has_qk_norm.then(|| norm("self_attn.q_norm", heads.dim)).transpose()?,
            k_norm: config.has_qk_norm.then(|| norm("self_attn.k_norm", heads.dim)).transpose()?,
            mlp_norm: norm("post_attention_layernorm", width)?,
            mlp,
        })
    }
}

impl Transformer for Llama {
    fn limits(&self) -> Limits {
        Limits {
            vocab_size: self.config.vocab_size,
            default_tokens: DEFAULT_MAX_TOKENS.min(self.config.max_positions),
            most_tokens: self.config.max_positions,
            longest_id: usize::MAX,
            bytes_per_token: self.config.heads.entry_bytes(self.config.layers),
        }
    }

    fn read_prompts(&self, prompts: &[&[u32]]) -> CheckpointState {
        self.prefill.run(prompts, |call, cache| {
            let (tokens, wanted) = (Tokens::Host(&call.tokens), Some(&call.last_rows[..]));
            self.forward(tokens, &call.pattern, wanted, cache, &mut Dropout::none())
        })
    }

    fn decode(&self, rows: &Rows, cache: &mut Cache) -> Tensor<2> {
        let pattern = rows.after_context();
        let hidden = self.forward(rows.tokens(), &pattern, None, cache, &mut Dropout::none());
        hidden.expect("every row is wanted")
    }

    fn output_layer(&self) -> &Linear {
        &self.lm_head
    }

    fn most_prompt_rows(&self) -> usize {
        self.prefill.rows_per_call
    }

    fn attention_kinds(&self) -> Vec<AttentionKind> {
        vec![AttentionKind { heads: self.config.heads, bias: None }]
    }

    #[cfg(feature = "t5")]
    fn teacher_force(&self, examples: &[Example], dropout: &mut Dropout) -> Tensor<2> {
        let (mut sequences, mut wanted, mut rows) = (Vec::new(), Vec::new(), 0);
        for Example { prompt, id } in examples {
            // The prompt's last row predicts the ID's first token, and no row follows its last.
            sequences.push([prompt, &id[..id.len() - 1]].concat());
            rows += prompt.len() + id.len() - 1;
            wanted.extend(rows - id.len()..rows);
        }
        let sequences: Vec<_> = sequences.iter().map(Vec::as_slice).collect();
        let mut cache = Cache::default();
        let pattern = Pattern::sequences(&sequences, cache.next_block(), true);
        let tokens = sequences.concat();
        let hidden =
            self.forward(Tokens::Host(&tokens), &pattern, Some(&wanted), &mut cache, dropout);
        hidden.expect("an ID has a token")
    }

    #[cfg(feature = "t5")]
    fn stored(&self) -> &Stored {
        &self.stored
    }

    fn portable(&self) -> Stored {
        let mut stored = self.stored.clone();
        frequencies::write_for_version_4(&mut stored.config);
        stored
    }
}
