//! One launch of a kernel, with its buffers.

use burn::backend::cubecl::dtype_to_storage_type;
use burn_cubecl::tensor::CubeTensor;
use cubecl::{CubeCount, CubeDim, client::Client, prelude::BufferArg};

use super::{
    copy::copy_words,
    level::{LevelLaunch, UNITS},
    logits::sum_parts,
    rows::{PreparedLaunch, score_rows},
    scalars::{Argument, Rows, Selection, Step, Transfer},
    select::select_beams,
};

/// Each kernel's buffers are in the order of its parameters.
#[derive(Clone, Copy)]
pub(super) enum Kernel<'a> {
    Copy(Transfer, [&'a CubeTensor; 2]),
    SumParts(Step, Rows, [&'a CubeTensor; 3]),
    ScoreRows(Step, Rows, [&'a CubeTensor; 7]),
    SelectBeams(Step, Selection, [&'a CubeTensor; 5]),
}

/// Calls `$function` of the kernel's module with `$first` and then its arguments, and passes the
/// result to `$then`. So the source that the tests emit is that of the launch.
macro_rules! call {
    ($kernel:expr, $function:ident($($first:expr),*), $then:expr) => {
        match $kernel {
            Kernel::Copy(transfer, buffers) => {
                let [source, target] = buffers.map(buffer);
                $then(copy_words::$function($($first,)* transfer.argument(), source, target))
            }
            Kernel::SumParts(step, rows, buffers) => {
                let float = dtype_to_storage_type(buffers[1].dtype);
                let [work, logits, quads] = buffers.map(buffer);
                let (step, rows) = (step.argument(), rows.argument());
                $then(sum_parts::$function($($first,)* step, rows, work, logits, quads, float))
            }
            Kernel::ScoreRows(step, rows, buffers) => {
                let float = dtype_to_storage_type(buffers[5].dtype);
                let [work, starts, edges, filters, boosts, logits, quads] = buffers.map(buffer);
                let (step, rows) = (step.argument(), rows.argument());
                let level = LevelLaunch::new(starts, edges);
                let prepared = PreparedLaunch::new(filters, boosts);
                $then(score_rows::$function(
                    $($first,)* step, rows, work, level, prepared, logits, quads, float
                ))
            }
            Kernel::SelectBeams(step, selection, buffers) => {
                let [work, starts, edges, kinds, outbox] = buffers.map(buffer);
                let (step, selection) = (step.argument(), selection.argument());
                let level = LevelLaunch::new(starts, edges);
                $then(select_beams::$function(
                    $($first,)* step, selection, work, level, kinds, outbox
                ))
            }
        }
    };
}

impl Kernel<'_> {
    pub fn launch(self, client: &Client, grid: [u32; 3]) {
        #[cfg(all(test, feature = "_cuda-source"))]
        if super::cuda::took_over(self, client, grid) {
            return;
        }
        let (count, units) = (CubeCount::Static(grid[0], grid[1], grid[2]), CubeDim::new_1d(UNITS));
        call!(self, launch(client, count, units), std::convert::identity);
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
        call!(self, create_dummy_kernel(device, target, count, units), define)
    }
}

fn buffer(tensor: &CubeTensor) -> BufferArg {
    tensor.clone().into_buffer_arg()
}
