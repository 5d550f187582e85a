//! The network's tensors under the names that `transformers` gives them.

use std::{collections::HashMap, io::Write, path::Path};

use burn::{
    module::{Module, ModuleVisitor, Param, ParamId},
    tensor::{DType, Device, Tensor, TensorData},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use safetensors::{Dtype, tensor::TensorView};

use super::{
    T5Error,
    config::Config,
    network::{AttentionLayer, DecoderBlock, EncoderBlock, FeedForwardLayer, Network},
};
use crate::{
    atomic_file,
    models::transformer::{
        attention::Projections,
        layers::{FeedForward, RmsNorm},
        linear::Linear,
        weights::{OUTPUT, Weights},
    },
};

/// Each parameter's name in the checkpoint.
pub(super) type Names = HashMap<ParamId, String>;

const EMBEDDINGS: [&str; 3] =
    ["shared.weight", "encoder.embed_tokens.weight", "decoder.embed_tokens.weight"];

pub(super) fn load(
    mut weights: Weights,
    config: &Config,
    device: &Device,
) -> Result<(Network, Names), T5Error> {
    let shape = [config.vocab_size, config.d_model];
    let (embeddings, output) =
        weights.take_vocabulary(&EMBEDDINGS, shape, config.tie_word_embeddings)?;
    let mut take = |name: &str, shape: &[usize], _| weights.take(name, shape);
    let built = Builder { config, device, names: Names::new(), data: &mut take };
    let built = built.network(embeddings, output)?;
    // The first T5 checkpoints have a cross-attention bias that `transformers` never reads.
    let unused = ["embed_tokens.weight", "EncDecAttention.relative_attention_bias.weight"];
    weights.finish(&["encoder.", "decoder.", "lm_head."], &unused)?;
    Ok(built)
}

/// Random weights with the variances that `transformers` gives a new T5.
pub(super) fn random(
    config: &Config,
    seed: u64,
    device: &Device,
) -> Result<(Network, Names), T5Error> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut draw = |_: &str, shape: &[usize], fan: Option<usize>| {
        let mut value =
            || fan.map_or(1.0, |n| rng.random_range(-1.0..1.0) * (3.0 / n as f32).sqrt());
        let values: Vec<f32> = (0..shape.iter().product()).map(|_: usize| value()).collect();
        Ok(TensorData::new(values, shape.to_vec()))
    };
    let embeddings = draw("", &[config.vocab_size, config.d_model], Some(1))?;
    Builder { config, device, names: Names::new(), data: &mut draw }.network(embeddings, None)
}

pub(super) fn save(network: &Network, names: &Names, path: &Path) -> std::io::Result<()> {
    struct Collect(Vec<(ParamId, TensorData)>);
    impl ModuleVisitor for Collect {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            self.0.push((param.id, param.val().into_data()));
        }
    }
    let mut tensors = Collect(Vec::new());
    network.visit(&mut tensors);
    let views = tensors.0.iter().map(|(id, data)| {
        Ok((&names[id], TensorView::new(Dtype::F32, data.shape().to_vec(), data.as_bytes())?))
    });
    // `transformers` 4 refuses a file without this entry.
    let format = HashMap::from([("format".into(), "pt".into())]);
    let bytes = (views.collect::<Result<Vec<_>, _>>())
        .and_then(|views| safetensors::serialize(views, Some(format)))
        .map_err(std::io::Error::other)?;
    atomic_file::write(path, |file| file.write_all(&bytes))
}

/// Gives the tensor of a name and shape. A new one has a variance of 1 over the last argument, or
/// is all ones without it.
type Data<'a> = dyn FnMut(&str, &[usize], Option<usize>) -> Result<TensorData, T5Error> + 'a;

struct Builder<'a> {
    config: &'a Config,
    device: &'a Device,
    names: Names,
    data: &'a mut Data<'a>,
}

impl Builder<'_> {
    fn network(
        mut self,
        embeddings: TensorData,
        output: Option<TensorData>,
    ) -> Result<(Network, Names), T5Error> {
        let config = self.config;
        let network = Network {
            embeddings: self.named(EMBEDDINGS[0].into(), embeddings),
            output: output.map(|output| self.named(OUTPUT.into(), output)),
            encoder_positions: self.positions("encoder")?,
            encoder: (0..config.num_layers).map(|i| self.encoder(i)).collect::<Result<_, _>>()?,
            encoder_norm: self.norm("encoder.final_layer_norm")?,
            decoder_positions: self.positions("decoder")?,
            decoder: (0..config.decoder_layers())
                .map(|i| self.decoder(i))
                .collect::<Result<_, _>>()?,
            decoder_norm: self.norm("decoder.final_layer_norm")?,
        };
        Ok((network, self.names))
    }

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
        let (inner, name) = (d_kv * num_heads, |part| format!("{layer}.{kind}.{part}"));
        let norm = self.norm(&format!("{layer}.layer_norm"))?;
        let projections = Projections {
            query: self.linear(&name("q"), [inner, d_model], d_model * d_kv)?,
            key: self.linear(&name("k"), [inner, d_model], d_model)?,
            value: self.linear(&name("v"), [inner, d_model], d_model)?,
            output: self.linear(&name("o"), [d_model, inner], inner)?,
        };
        Ok(AttentionLayer { norm, projections })
    }

    fn feed_forward(&mut self, layer: &str) -> Result<FeedForwardLayer, T5Error> {
        let (&Config { d_model, d_ff, .. }, gated) = (self.config, self.config.is_gated());
        let name = |part| format!("{layer}.DenseReluDense.{part}");
        let mut widening = |part| self.linear(&name(part), [d_ff, d_model], d_model);
        let dense = FeedForward {
            activated: widening(if gated { "wi_0" } else { "wi" })?,
            linear: gated.then(|| widening("wi_1")).transpose()?,
            down: self.linear(&name("wo"), [d_model, d_ff], d_ff)?,
        };
        Ok(FeedForwardLayer { norm: self.norm(&format!("{layer}.layer_norm"))?, dense })
    }

    fn positions(&mut self, side: &str) -> Result<Param<Tensor<2>>, T5Error> {
        let name = format!("{side}.block.0.layer.0.SelfAttention.relative_attention_bias");
        let shape = [self.config.relative_attention_num_buckets, self.config.num_heads];
        self.weight(&name, shape, Some(self.config.d_model))
    }

    fn linear(&mut self, name: &str, shape: [usize; 2], fan: usize) -> Result<Linear, T5Error> {
        self.weight(name, shape, Some(fan)).map(|weight| Linear { weight, bias: None })
    }

    fn norm(&mut self, name: &str) -> Result<RmsNorm, T5Error> {
        Ok(RmsNorm { scale: self.weight(name, [self.config.d_model], None)? })
    }

    fn weight<const D: usize>(
        &mut self,
        layer: &str,
        shape: [usize; D],
        fan: Option<usize>,
    ) -> Result<Param<Tensor<D>>, T5Error> {
        let name = format!("{layer}.weight");
        let data = (self.data)(&name, &shape, fan)?;
        Ok(self.named(name, data))
    }

    fn named<const D: usize>(&mut self, name: String, data: TensorData) -> Param<Tensor<D>> {
        let param = Param::from_tensor(Tensor::from_data(data, (self.device, DType::F32)));
        self.names.insert(param.id, name);
        param
    }
}
