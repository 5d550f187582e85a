//! A network as a list of launches.

use burn::tensor::{DType, Tensor};

use super::weights::{GpuMatrix, read};
use crate::{
    Error,
    kernel::cube::{
        Buffer, Stream,
        transformer::{self as kernels, Embedding, Gate, NONE, Normalisation, Product, Storing},
    },
    models::transformer::{
        Network,
        layers::{Activation, Attention, FeedForward, Linear, Norm, Norms, Positions, Stack},
        matrix::Matrix,
        pattern::{Heads, PositionBias},
    },
};

/// Tensor cores load so many elements at once. Each constant and each row of logits starts at a
/// multiple of it.
pub(super) const ALIGNMENT: usize = 8;

/// What one graph runs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// It ends with the keys and values for the decoder's cross-attention.
    Encoder,
    Decoder,
    Output,
}

/// The buffers of activations that a matmul reads or writes. Every layer uses the same ones.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// What a layer's last matmul normalisations to.
    Residual,
    /// A layer's input.
    Normed,
    /// The result of its first matmul.
    Projected,
    Queries,
    /// The result of attention, or of the activation.
    Mixed,
    /// The rows that the output layer takes.
    Outputs,
    Logits,
}

pub(super) enum Launch {
    /// From this table to `Residual`.
    Embed(Embedding, Buffer),
    /// From `Residual` to here.
    Normalise(Normalisation, Place),
    Multiply {
        product: Product,
        weights: Buffer,
        from: Place,
        to: Place,
    },
    /// From `Projected` to `Queries` and this layer of the cache.
    Store(Storing, usize),
    /// From those to `Mixed`.
    Attend(kernels::Attention, usize),
    /// From `Projected` to `Mixed`.
    Activate(Gate),
}

pub(super) struct Program {
    /// Empty for a decoder-only model.
    encoder: Vec<Launch>,
    decoder: Vec<Launch>,
    output: Vec<Launch>,
    pub constants: Buffer,
    /// The type of the weights and the cache.
    pub dtype: DType,
}

impl Program {
    pub fn new(network: &Network, stream: &Stream) -> Result<Self, Error> {
        let mut writer = Writer::default();
        if let Some(encoder) = &network.encoder {
            writer.stack(&encoder.stack, Side::Encoder)?;
            for (number, layer) in network.decoder.layers.iter().enumerate() {
                let Some(cross) = &layer.cross_attention else { continue };
                writer.multiply(&[&cross.key, &cross.value], Place::Normed, Place::Projected)?;
                let storing = Storing { query_heads: 0, ..storing(network.decoder.heads) };
                writer.launches.push(Launch::Store(storing, number));
            }
        }
        let encoder = std::mem::take(&mut writer.launches);
        writer.stack(&network.decoder, Side::Decoder)?;
        let decoder = std::mem::take(&mut writer.launches);
        writer.multiply(&[&network.output], Place::Outputs, Place::Logits)?;

        let bytes = bytemuck::cast_slice(&writer.constants).to_vec();
        let constants =
            stream.enter(|| stream.upload("the norms and biases", bytes, DType::F32))?;
        let dtype = on_gpu(&network.output.weight).buffer.dtype;
        Ok(Self { encoder, decoder, output: writer.launches, constants, dtype })
    }

    pub fn launches(&self, part: Part) -> &[Launch] {
        match part {
            Part::Encoder => &self.encoder,
            Part::Decoder => &self.decoder,
            Part::Output => &self.output,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Launch> {
        self.encoder.iter().chain(&self.decoder).chain(&self.output)
    }

    /// The longest row that `place` ever holds.
    pub fn width_of(&self, place: Place) -> usize {
        let width = |launch: &Launch| match *launch {
            Launch::Multiply { product, from, .. } if from == place => product.inputs,
            Launch::Multiply { product, to, .. } if to == place => product.outputs,
            Launch::Store(storing, _) if place == Place::Queries => {
                storing.query_heads * storing.dim
            }
            Launch::Normalise(norm, to) if place == to || place == Place::Residual => norm.width,
            _ => 0,
        };
        self.all().map(width).max().unwrap_or(0) as usize
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Encoder,
    Decoder,
}

#[derive(Default)]
struct Writer {
    launches: Vec<Launch>,
    constants: Vec<f32>,
}

impl Writer {
    fn stack(&mut self, stack: &Stack, side: Side) -> Result<(), Error> {
        // A norm follows each addition to the residual, whichever layer it belongs to.
        let mut norms = Vec::new();
        for layer in &stack.layers {
            norms.push(&layer.attention.norm);
            norms.extend(layer.cross_attention.as_ref().map(|cross| &cross.norm));
            norms.push(&layer.feed_forward.norm);
        }
        match &stack.norms {
            Norms::Before { last } => norms.push(last),
            Norms::After { first } => norms.insert(0, first),
        }
        let mut normalisations = Vec::new();
        for (at, norm) in norms.iter().enumerate() {
            normalisations.push(self.normalise(stack, side, norm, at + 1 == norms.len())?);
        }
        let mut normalisations = normalisations.into_iter();

        let table = on_gpu(&stack.embeddings.tokens);
        let (mut positions, mut attention) = (NONE, attention(stack.heads));
        match &stack.positions {
            Positions::Learned(learned) => positions = self.constant(learned)?,
            Positions::Relative(bias) => {
                (attention.bias, attention.reach) = self.position_bias(bias)?
            }
            Positions::Rotary(_) => {}
        }
        let embedding = Embedding {
            width: table.dims()[1] as u32,
            scale: bits(stack.embeddings.scale),
            positions,
        };
        self.launches.push(Launch::Embed(embedding, table.buffer.clone()));
        self.launches.extend(normalisations.next());

        for (number, layer) in stack.layers.iter().enumerate() {
            // No later call reads an encoder's own keys. They borrow the prompt's slots in the first
            // layer of the cache, until those of cross-attention replace them.
            let cached = if side == Side::Encoder { 0 } else { number };
            attention.reads_context = layer.cross_attention.is_none().into();
            attention.reads_path = (side == Side::Decoder).into();
            self.self_attention(&layer.attention, stack, attention, cached)?;
            self.launches.extend(normalisations.next());
            if let Some(cross) = &layer.cross_attention {
                self.cross_attention(cross, stack.heads, number)?;
                self.launches.extend(normalisations.next());
            }
            self.feed_forward(&layer.feed_forward)?;
            self.launches.extend(normalisations.next());
        }
        Ok(())
    }

    fn self_attention(
        &mut self,
        layer: &Attention,
        stack: &Stack,
        attention: kernels::Attention,
        cached: usize,
    ) -> Result<(), Error> {
        self.multiply(&[&layer.query, &layer.key, &layer.value], Place::Normed, Place::Projected)?;
        let mut storing = storing(stack.heads);
        storing.rotates = matches!(stack.positions, Positions::Rotary(_)).into();
        if let Some([of_queries, of_keys]) = &layer.head_norms {
            storing.query_norm = self.constant(&of_queries.scale)?;
            storing.key_norm = self.constant(&of_keys.scale)?;
            storing.epsilon = bits(of_queries.epsilon);
        }
        self.launches.extend([Launch::Store(storing, cached), Launch::Attend(attention, cached)]);
        self.multiply(&[&layer.output], Place::Mixed, Place::Residual)
    }

    fn cross_attention(
        &mut self,
        layer: &Attention,
        heads: Heads,
        cached: usize,
    ) -> Result<(), Error> {
        self.multiply(&[&layer.query], Place::Normed, Place::Queries)?;
        self.launches.push(Launch::Attend(attention(heads), cached));
        self.multiply(&[&layer.output], Place::Mixed, Place::Residual)
    }

    fn feed_forward(&mut self, layer: &FeedForward) -> Result<(), Error> {
        let first = Vec::from_iter([&layer.gate].into_iter().chain(&layer.up));
        self.multiply(&first, Place::Normed, Place::Projected)?;
        let gate = gate_of(layer.activation, layer.up.is_some());
        self.launches.push(Launch::Activate(Gate { width: layer.gate.outputs() as u32, ..gate }));
        self.multiply(&[&layer.down], Place::Mixed, Place::Residual)
    }

    /// One matmul for `layers`, which the loader has [joined](super::super::loader::Loader::linears).
    fn multiply(&mut self, layers: &[&Linear], from: Place, to: Place) -> Result<(), Error> {
        let first = on_gpu(&layers[0].weight);
        let (mut rows, mut bias) = (first.rows.start..first.rows.start, Vec::new());
        for layer in layers {
            let own = &on_gpu(&layer.weight).rows;
            assert_eq!(own.start, rows.end, "the layers of one matmul are loaded together");
            rows.end = own.end;
            if let Some(own) = &layer.bias {
                bias.extend(read(own.clone())?.iter::<f32>());
            }
        }
        let is_output_layer = to == Place::Logits;
        let product = Product {
            inputs: first.dims()[1] as u32,
            outputs: rows.len().next_multiple_of(if is_output_layer { ALIGNMENT } else { 1 })
                as u32,
            first_row: rows.start as u32,
            bias: if bias.is_empty() { NONE } else { self.append(bias) },
            accumulates: (to == Place::Residual).into(),
            is_output_layer: is_output_layer.into(),
            blocks: 0,
        };
        self.launches.push(Launch::Multiply { product, weights: first.buffer.clone(), from, to });
        Ok(())
    }

    fn normalise(
        &mut self,
        stack: &Stack,
        side: Side,
        norm: &Norm,
        is_last: bool,
    ) -> Result<Launch, Error> {
        let is_output = is_last && side == Side::Decoder;
        let normalisation = Normalisation {
            width: norm.scale.dims()[0] as u32,
            scale: self.constant(&norm.scale)?,
            shift: norm.shift.as_ref().map_or(Ok(NONE), |shift| self.constant(shift))?,
            epsilon: bits(norm.epsilon),
            replaces_residual: matches!(stack.norms, Norms::After { .. }).into(),
            is_last: is_output.into(),
            factor: bits(if is_last { stack.output_scale } else { 1.0 }),
        };
        Ok(Launch::Normalise(normalisation, if is_output { Place::Outputs } else { Place::Normed }))
    }

    /// The place of each distance's terms, and the greatest distance that has its own.
    fn position_bias(&mut self, bias: &PositionBias) -> Result<(u32, u32), Error> {
        let heads = bias.table.dims()[1];
        let table: Vec<f32> = read(bias.table.clone())?.iter().collect();
        let terms = bias.buckets.iter().flat_map(|&it| &table[it as usize * heads..][..heads]);
        Ok((self.append(terms.copied()), bias.buckets.len() as u32 / 2))
    }

    fn constant<const D: usize>(&mut self, values: &Tensor<D>) -> Result<u32, Error> {
        Ok(self.append(read(values.clone())?.iter()))
    }

    /// Adds `values` to the constants, and gives their place.
    fn append(&mut self, values: impl IntoIterator<Item = f32>) -> u32 {
        let place = self.constants.len() as u32;
        self.constants.extend(values);
        self.constants.resize(self.constants.len().next_multiple_of(ALIGNMENT), 0.0);
        place
    }
}

/// Without norms or rotation.
fn storing(heads: Heads) -> Storing {
    let [query_heads, key_heads, dim] =
        [heads.queries, heads.key_values, heads.dim].map(|it| it as u32);
    Storing {
        query_heads,
        key_heads,
        dim,
        query_norm: NONE,
        key_norm: NONE,
        epsilon: 0,
        rotates: 0,
    }
}

/// Over the context alone, and without a bias.
fn attention(heads: Heads) -> kernels::Attention {
    let (Storing { query_heads, key_heads, dim, .. }, scale) =
        (storing(heads), heads.scale.to_bits());
    kernels::Attention {
        query_heads,
        key_heads,
        dim,
        scale,
        reads_context: 1,
        reads_path: 0,
        bias: NONE,
        reach: 0,
    }
}

fn on_gpu(matrix: &Matrix) -> &GpuMatrix {
    let Matrix::Gpu(matrix) = matrix else {
        unreachable!("the loader puts all of a model's matrices in one form")
    };
    matrix
}

fn bits(value: f64) -> u32 {
    (value as f32).to_bits()
}

/// All but its width.
pub(super) fn gate_of(activation: Activation, is_gated: bool) -> Gate {
    let (function, linear, cubic) = match activation {
        Activation::Relu => (kernels::RELU, 0, 0),
        Activation::Gelu => (kernels::GELU, 0, 0),
        Activation::Swish(it) => (kernels::SWISH, it.linear.to_bits(), it.cubic.to_bits()),
    };
    Gate { width: 0, is_gated: is_gated.into(), function, linear, cubic }
}
