//! One launch of a kernel, with its buffers.

use burn::backend::cubecl::dtype_to_storage_type;
use burn_cubecl::tensor::CubeTensor;
use cubecl::{CubeCount, CubeDim, client::Client, prelude::BufferArg};

#[cfg(feature = "checkpoints")]
use super::transformer::{
    self as model, Attention, Embedding, Gate, Normalisation, Product, Storing, vector_size,
};
use super::{
    copy::copy_words,
    level::{LevelLaunch, UNITS},
    logits::sum_parts,
    rows::{PreparedLaunch, score_rows},
    scalars::{Rows, Selection, Transfer},
    select::select_beams,
    structs::Argument,
};

/// Each kernel's buffers are in the order of its parameters.
#[derive(Clone, Copy)]
pub(crate) enum Kernel<'a> {
    Copy(Transfer, [&'a CubeTensor; 2]),
    SumParts(Rows, [&'a CubeTensor; 3]),
    ScoreRows(Rows, [&'a CubeTensor; 7]),
    SelectBeams(Selection, [&'a CubeTensor; 5]),
    #[cfg(feature = "checkpoints")]
    BeginCall([&'a CubeTensor; 3]),
    #[cfg(feature = "checkpoints")]
    Embed(Embedding, [&'a CubeTensor; 4]),
    #[cfg(feature = "checkpoints")]
    Normalise(Normalisation, [&'a CubeTensor; 4]),
    #[cfg(feature = "checkpoints")]
    Multiply(Product, [&'a CubeTensor; 5]),
    #[cfg(feature = "checkpoints")]
    Store(Storing, [&'a CubeTensor; 6]),
    #[cfg(feature = "checkpoints")]
    Attend(Attention, [&'a CubeTensor; 6]),
    #[cfg(feature = "checkpoints")]
    Activate(Gate, [&'a CubeTensor; 3]),
    /// With the distance between rows of logits.
    #[cfg(feature = "checkpoints")]
    GatherChildren(u32, [&'a CubeTensor; 4]),
    #[cfg(all(feature = "train", feature = "checkpoints"))]
    Training(super::training::Training<'a>),
}

/// Calls `$function` of the kernel's module with `$first` and then its arguments, and passes the
/// result to `$then`. So the source that the tests emit is that of the launch.
macro_rules! call {
    ($kernel:expr, $function:ident($($first:expr),*), $then:expr, $of_training:ident) => {
        match $kernel {
            #[cfg(all(feature = "train", feature = "checkpoints"))]
            Kernel::Training(kernel) => kernel.$of_training($($first),*),
            Kernel::Copy(transfer, buffers) => {
                let [source, target] = buffers.map(buffer);
                $then(copy_words::$function($($first,)* transfer.argument(), source, target))
            }
            Kernel::SumParts(rows, buffers) => {
                let float = dtype_to_storage_type(buffers[1].dtype);
                let [work, logits, quads] = buffers.map(buffer);
                $then(sum_parts::$function($($first,)* rows.argument(), work, logits, quads, float))
            }
            Kernel::ScoreRows(rows, buffers) => {
                let float = dtype_to_storage_type(buffers[5].dtype);
                let [work, starts, edges, filters, boosts, logits, quads] = buffers.map(buffer);
                let level = LevelLaunch::new(starts, edges);
                let prepared = PreparedLaunch::new(filters, boosts);
                $then(score_rows::$function(
                    $($first,)* rows.argument(), work, level, prepared, logits, quads, float
                ))
            }
            Kernel::SelectBeams(selection, buffers) => {
                let [work, starts, edges, kinds, outbox] = buffers.map(buffer);
                let level = LevelLaunch::new(starts, edges);
                $then(select_beams::$function(
                    $($first,)* selection.argument(), work, level, kinds, outbox
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::BeginCall(buffers) => {
                let [plan, outbox, parents] = buffers.map(buffer);
                $then(model::begin_call::$function($($first,)* plan, outbox, parents))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Embed(embedding, buffers) => {
                let float = dtype_to_storage_type(buffers[2].dtype);
                let [plan, constants, table, output] = buffers.map(buffer);
                $then(model::embed::$function(
                    $($first,)* embedding.argument(), plan, constants, table, output, float
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Normalise(norm, buffers) => {
                let [plan, constants, residual, output] = buffers.map(buffer);
                $then(model::normalise::$function(
                    $($first,)* norm.argument(), plan, constants, residual, output
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Multiply(product, buffers) => {
                let float = dtype_to_storage_type(buffers[3].dtype);
                let [plan, constants, input, weights, output] = buffers.map(buffer);
                $then(model::multiply::$function(
                    $($first,)* vector_size(product.inputs), product.argument(),
                    plan, constants, input, weights, output, float
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Store(storing, buffers) => {
                let float = dtype_to_storage_type(buffers[5].dtype);
                let [plan, constants, rotations, projected, queries, cache] = buffers.map(buffer);
                $then(model::store::$function(
                    $($first,)* storing.argument(),
                    plan, constants, rotations, projected, queries, cache, float
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Attend(attention, buffers) => {
                let float = dtype_to_storage_type(buffers[4].dtype);
                let [plan, constants, parents, queries, cache, output] = buffers.map(buffer);
                let size = vector_size(attention.dim);
                $then(model::attend::$function(
                    $($first,)* size, attention.argument(), plan, constants, parents, queries,
                    cache, output, attention.shares(), float
                ))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::Activate(gate, buffers) => {
                let [plan, input, output] = buffers.map(buffer);
                $then(model::activate::$function($($first,)* gate.argument(), plan, input, output))
            }
            #[cfg(feature = "checkpoints")]
            Kernel::GatherChildren(stride, buffers) => {
                let [plan, logits, quads, output] = buffers.map(buffer);
                $then(model::gather_children::$function(
                    $($first,)* stride, plan, logits, quads, output
                ))
            }
        }
    };
}

impl Kernel<'_> {
    /// With at least so many workgroups, which know themselves by [`workgroup`](super::level::workgroup).
    pub fn launch(self, client: &Client, workgroups: usize) {
        // WebGPU limits each side of a grid.
        let height = workgroups.div_ceil(u16::MAX.into());
        let grid = [workgroups.div_ceil(height) as u32, height as u32, 1];
        #[cfg(all(test, feature = "_cuda-source"))]
        if super::cuda::took_over(self, client, grid) {
            return;
        }
        let (count, units) = (CubeCount::Static(grid[0], grid[1], grid[2]), CubeDim::new_1d(UNITS));
        call!(self, launch(client, count, units), std::convert::identity, launch);
    }

    /// What a compiler for another device starts from.
    #[cfg(all(test, feature = "_cuda-source"))]
    pub fn definition(self, client: &Client) -> cubecl::prelude::KernelDefinition {
        fn define(kernel: impl cubecl::CubeKernel) -> cubecl::prelude::KernelDefinition {
            kernel.define()
        }
        let mut properties = client.properties().clone();
        cubecl_cpp::register_supported_types(&mut properties);
        let (device, target) = (std::sync::Arc::new(properties), client.target_properties_shared());
        let (count, units) = (CubeCount::new_single(), CubeDim::new_1d(UNITS));
        call!(self, create_dummy_kernel(device, target, count, units), define, definition)
    }
}

pub(super) fn buffer(tensor: &CubeTensor) -> BufferArg {
    tensor.clone().into_buffer_arg()
}
