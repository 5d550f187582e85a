//! The fused step on a GPU: two CubeCL kernels, in two or three launches.

mod arguments;
#[cfg(all(test, feature = "_cuda-source"))]
mod cuda_source;
mod extension;
mod fusion;
mod level;
mod log_sum;
mod rows;
mod sample;
mod select;
mod winners;

use burn::backend::cubecl::dtype_to_storage_type;
use burn_cubecl::CubeBackend;
use cubecl::{CubeCount, CubeDim};

use super::{Inputs, plan::Plan};
use arguments::Arguments;
pub(super) use extension::step;
use extension::{StepInputs, StepOps, StepOutputs};

/// Whether the kernels cover this step. Past these sizes a grid or a 32-bit address overflows, or
/// a unit's loops grow longer than the software Vulkan driver runs.
pub(super) fn can_run(inputs: &Inputs, plan: &Plan) -> bool {
    let columns = inputs.logits.as_ref().map_or(0, |logits| logits.dims()[1]);
    plan.width <= select::MAX_WIDTH
        && plan.batch.max(plan.beams) <= u16::MAX.into()
        && plan.slots <= 1 << 18
        && columns <= 1 << 22
        && plan.batch * plan.beams * plan.slots.max(columns) <= i32::MAX as usize
}

impl StepOps for CubeBackend {
    fn beam_step(StepInputs(inputs): StepInputs<Self>, plan: Plan) -> StepOutputs<Self> {
        let (client, units) = (inputs.nodes.client.clone(), CubeDim::new_1d(level::UNITS));
        let grid = |per_query: u32| CubeCount::Static(per_query, plan.batch as u32, 1);
        let args = Arguments::new(inputs, plan);
        rows::score_rows::launch(
            &client,
            grid(plan.beams as u32),
            units,
            args.level(),
            args.rows(),
            args.logits(1),
            args.logits(4),
            args.costs(),
            args.drawn(),
            dtype_to_storage_type(args.float_type()),
        );
        for (cubes, selection) in args.selections() {
            select::select_beams::launch(
                &client,
                grid(cubes),
                units,
                args.level(),
                selection,
                args.nodes(),
                args.pairs(),
                args.new_beams(),
            );
        }
        StepOutputs(args.outputs)
    }
}
