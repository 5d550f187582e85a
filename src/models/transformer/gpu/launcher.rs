//! From a program's launches to the kernels that a device runs for them.

use std::ops::Range;

use burn::tensor::DType;

use super::{
    Model,
    engine::Buffers,
    program::{Launch, Place},
};
use crate::{
    Error,
    kernel::cube::{Kernel, UNITS, bucket},
};

/// What a launch must have room for.
pub(super) struct Extent {
    pub rows: usize,
    /// The tokens that the output layer scores.
    #[cfg_attr(not(feature = "cuda"), expect(dead_code, reason = "only cuBLASLt needs them"))]
    pub tokens: Range<usize>,
}

pub(super) trait Launcher: Send {
    fn launch(
        &self,
        launch: &Launch,
        model: &Model,
        buffers: &Buffers,
        extent: &Extent,
    ) -> Result<(), Error>;

    /// The rows of the graph that runs `rows`. A power of two from 16 on is its own bucket.
    fn bucket(&self, rows: usize) -> usize;

    /// Whether the output layer takes its tokens from the [`Extent`], and not from the call.
    fn fixes_tokens(&self) -> bool;

    /// The type of the activations, other than the residual and the logits.
    fn activations(&self) -> DType;

    /// The most rows in a [tile](crate::kernel::cube::transformer::Call::tiles), if attention needs them.
    fn tile_rows(&self) -> Option<usize>;
}

/// The fastest that can run `model`.
#[cfg_attr(not(feature = "cuda"), expect(unused_variables, reason = "there is only one then"))]
pub(super) fn choose(model: &Model) -> Result<Box<dyn Launcher>, Error> {
    #[cfg(feature = "cuda")]
    if let Some(nvidia) = super::nvidia::Nvidia::new(model)? {
        return Ok(Box::new(nvidia));
    }
    Ok(Box::new(Cube))
}

/// The `#[cube]` kernels, which run any model on any GPU.
pub(super) struct Cube;

impl Launcher for Cube {
    fn launch(
        &self,
        launch: &Launch,
        model: &Model,
        buffers: &Buffers,
        &Extent { rows, .. }: &Extent,
    ) -> Result<(), Error> {
        let Buffers { plan, rotations, pool, residual, projected, queries, mixed, .. } = buffers;
        let (constants, at) = (&model.program.constants, |place: Place| buffers.at(place));
        let for_elements = |width: usize| (rows * width).div_ceil(UNITS as usize);
        let (kernel, workgroups) = match *launch {
            Launch::Embed(embedding, ref table) => {
                let buffers = [plan, constants, table, residual];
                (Kernel::Embed(embedding, buffers), for_elements(embedding.width as usize))
            }
            Launch::Normalise(norm, to) => {
                (Kernel::Normalise(norm, [plan, constants, residual, at(to)]), rows)
            }
            Launch::Multiply { product, ref weights, from, to } => {
                let (product, tiles) = product.tiled(rows);
                (Kernel::Multiply(product, [plan, constants, at(from), weights, at(to)]), tiles)
            }
            Launch::Store(storing, layer) => {
                let buffers = [plan, constants, rotations, projected, queries, &pool.layers[layer]];
                (Kernel::Store(storing, buffers), for_elements(storing.width()))
            }
            Launch::Attend(attention, layer) => {
                let buffers = [plan, constants, &pool.parents, queries, &pool.layers[layer], mixed];
                (Kernel::Attend(attention, buffers), attention.workgroups(rows))
            }
            Launch::Activate(gate) => {
                let buffers = [plan, projected, mixed];
                (Kernel::Activate(gate, buffers), for_elements(gate.width as usize))
            }
        };
        model.stream.launch(kernel, workgroups);
        Ok(())
    }

    fn bucket(&self, rows: usize) -> usize {
        bucket(rows)
    }

    fn fixes_tokens(&self) -> bool {
        false
    }

    fn activations(&self) -> DType {
        DType::F32
    }

    fn tile_rows(&self) -> Option<usize> {
        None
    }
}
