//! A program on an NVIDIA card: cuBLASLt multiplies, and in bf16 the whole layer is on tensor cores.

use std::sync::Once;

use burn::tensor::DType;

use super::{
    Model,
    engine::Buffers,
    launcher::{Cube, Extent, Launcher},
    program::{ALIGNMENT, Launch, Place, Program},
};
use crate::{
    Error,
    kernel::{
        cube::{
            Buffer,
            transformer::{NONE, Product},
        },
        nvidia::{Blas, Card, Kernel, Matmul, Module, Operand, TILE_QUERIES, has_head},
    },
};

pub(super) struct Nvidia {
    card: Card,
    blas: Blas,
    /// Without it the model is in f32, and the `#[cube]` kernels do all but the matmuls.
    half: Option<Half>,
}

struct Half {
    module: Module,
    tile_rows: usize,
    /// The program's constants in bf16, since a bias must have the type of its matmul's result.
    constants: Buffer,
}

impl Nvidia {
    /// `None` if the device or the model is not one for it.
    pub fn new(model: &Model) -> Result<Option<Self>, Error> {
        let Model { stream, program, .. } = model;
        let Some(card) = Card::of(stream)? else { return Ok(None) };
        let is_aligned = |launch: &Launch| match launch {
            Launch::Multiply { product, .. } => [product.inputs, product.outputs]
                .iter()
                .all(|it| (*it as usize).is_multiple_of(ALIGNMENT)),
            Launch::Activate(gate) => (gate.width as usize).is_multiple_of(ALIGNMENT),
            _ => true,
        };
        let heads = match program.dtype {
            _ if !program.all().all(is_aligned) => return Ok(None),
            DType::F32 => None,
            DType::BF16 if card.has_bf16() => match heads_of(program) {
                None => return Ok(None),
                heads => heads,
            },
            _ => return Ok(None),
        };
        if !Blas::is_installed() {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!("without libcublasLt a model is many times slower: put its folder in LD_LIBRARY_PATH")
            });
            return Ok(None);
        }

        let mut half = None;
        if let Some(Heads { dim, sharing }) = heads {
            let count = program.constants.meta.num_elements();
            let words = stream.read_words(&program.constants, 0..count)?;
            let rounded = words.iter().map(|&word| half::bf16::from_f32(f32::from_bits(word)));
            let bytes = rounded.flat_map(half::bf16::to_ne_bytes).collect();
            let constants = stream.upload("the biases", bytes, DType::BF16)?;
            let module = Module::load(&card, dim)?;
            half = Some(Half { module, tile_rows: TILE_QUERIES / sharing, constants });
        }
        Ok(Some(Self { blas: Blas::new(&card, stream)?, card, half }))
    }

    fn multiply(
        &self,
        product: Product,
        [input, weights, output]: [&Buffer; 3],
        program: &Program,
        extent: &Extent,
    ) -> Result<(), Error> {
        let (inputs, stride) = (product.inputs as usize, product.outputs as usize);
        let (mut first, mut end) = (0, stride);
        if product.is_output_layer == 1 {
            first = extent.tokens.start / ALIGNMENT * ALIGNMENT;
            end = extent.tokens.end.next_multiple_of(ALIGNMENT);
        }
        let constants = match &self.half {
            Some(half) if output.dtype == DType::BF16 => &half.constants,
            _ => &program.constants,
        };
        let bias = Operand::rows(constants, product.bias as usize + first, stride);
        let matmul = Matmul {
            rows: extent.rows,
            inputs,
            outputs: end - first,
            input: Operand::rows(input, 0, inputs),
            weights: Operand::rows(weights, (product.first_row as usize + first) * inputs, inputs),
            bias: (product.bias != NONE).then_some(bias),
            output: Operand::rows(output, first, stride),
            accumulates: product.accumulates == 1,
        };
        self.blas.multiply(&self.card, &matmul)
    }
}

impl Launcher for Nvidia {
    fn launch(
        &self,
        launch: &Launch,
        model: &Model,
        buffers: &Buffers,
        extent: &Extent,
    ) -> Result<(), Error> {
        let Buffers { plan, rotations, pool, residual, projected, queries, mixed, .. } = buffers;
        let (constants, at) = (&model.program.constants, |place: Place| buffers.at(place));
        let (half, kernel) = match (launch, &self.half) {
            (&Launch::Multiply { product, ref weights, from, to }, _) => {
                return self.multiply(product, [at(from), weights, at(to)], &model.program, extent);
            }
            (Launch::Embed(..), _) | (_, None) => {
                return Cube.launch(launch, model, buffers, extent);
            }
            (&Launch::Normalise(norm, to), Some(half)) => {
                (half, Kernel::Normalise(norm, [plan, constants, residual, at(to)]))
            }
            (&Launch::Store(storing, layer), Some(half)) => {
                let buffers = [plan, constants, rotations, projected, queries, &pool.layers[layer]];
                (half, Kernel::Store(storing, buffers))
            }
            (&Launch::Attend(attention, layer), Some(half)) => {
                let buffers = [plan, constants, &pool.parents, queries, &pool.layers[layer], mixed];
                (half, Kernel::Attend(attention, half.tile_rows, buffers))
            }
            (&Launch::Activate(gate), Some(half)) => {
                (half, Kernel::Activate(gate, [plan, projected, mixed]))
            }
        };
        half.module.launch(&self.card, kernel, extent.rows)
    }

    /// cuBLASLt multiplies the padding too, so that is at most an eighth of a large call.
    fn bucket(&self, rows: usize) -> usize {
        let least_step = if rows <= 64 { 16 } else { 32 };
        rows.max(1).next_multiple_of((rows.next_power_of_two() / 16).max(least_step))
    }

    fn fixes_tokens(&self) -> bool {
        true
    }

    fn activations(&self) -> DType {
        if self.half.is_some() { DType::BF16 } else { DType::F32 }
    }

    fn tile_rows(&self) -> Option<usize> {
        self.half.as_ref().map(|half| half.tile_rows)
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Heads {
    dim: u32,
    /// The query heads for each key-value head.
    sharing: usize,
}

/// The shape of the attention heads, if it is the same in every layer and the kernels support it.
fn heads_of(program: &Program) -> Option<Heads> {
    let mut all = program.all().filter_map(|launch| match launch {
        Launch::Attend(it, _) => {
            Some(Heads { dim: it.dim, sharing: (it.query_heads / it.key_heads) as usize })
        }
        _ => None,
    });
    let first = all.next()?;
    let fits = has_head(first.dim) && first.sharing <= TILE_QUERIES;
    (fits && all.all(|heads| heads == first)).then_some(first)
}
