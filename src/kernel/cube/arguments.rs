//! A step's tensors as the kernels' arguments.

use burn::tensor::{DType, Shape};
use burn_cubecl::{
    kernel::{into_contiguous, untile},
    ops::numeric::empty_device_contiguous_dtype,
    tensor::CubeTensor,
};
use cubecl::prelude::BufferArg;

use super::{
    level::{LevelLaunch, PackedLaunch},
    rows::RowsLaunch,
    select::SelectionLaunch,
    winners::{NewBeamsLaunch, NodesLaunch},
};
use crate::{
    index::packed::Packing,
    kernel::{
        operands::{Inputs, Outputs},
        plan::{Norm, Plan},
    },
};

/// A query with more candidates than this has them selected in two launches.
const ONE_CUBE: usize = 4096;

pub(super) struct Arguments {
    plan: Plan,
    inputs: Inputs<CubeTensor, CubeTensor>,
    pub outputs: Outputs<CubeTensor, CubeTensor>,
    /// Bound in place of an absent input, and never read.
    stand_in: CubeTensor,
    costs: CubeTensor,
    drawn: Option<CubeTensor>,
    pairs: Option<CubeTensor>,
}

impl Arguments {
    pub fn new(mut inputs: Inputs<CubeTensor, CubeTensor>, plan: Plan) -> Self {
        // Rows may lie any distance apart. Only a tensor whose rows are in pieces is copied.
        inputs.logits = inputs.logits.map(untile).map(|logits| match logits.meta.strides()[1] {
            1 => logits,
            _ => into_contiguous(logits),
        });
        let like = inputs.nodes.clone();
        let words = |count: usize| empty(&like, [count].into(), DType::I32);
        let earlier = inputs.found.as_ref().map_or(0, |found| found.meta.shape()[1]);
        let candidates = plan.batch * plan.beams * plan.slots;
        let (_, chunks) = chunking(&plan);
        Self {
            outputs: Outputs::allocate(&plan, earlier, |shape, dtype| empty(&like, shape, dtype)),
            stand_in: words(4),
            costs: words(candidates),
            drawn: plan.has_keys().then(|| words(candidates)),
            pairs: (chunks > 1).then(|| words(plan.batch * chunks * plan.width * 2)),
            inputs,
            plan,
        }
    }

    pub fn float_type(&self) -> DType {
        self.inputs.logits.as_ref().map_or(DType::F32, |logits| logits.dtype)
    }

    pub fn level(&self) -> LevelLaunch {
        let (plan, inputs) = (&self.plan, &self.inputs);
        LevelLaunch::new(
            buffer(&inputs.nodes),
            packed(&inputs.starts, plan.starts),
            packed(&inputs.tokens, plan.tokens),
            self.input(inputs.table.as_ref()),
            self.input(inputs.rules.as_ref()),
            inputs.table.is_some().into(),
            inputs.rules.is_some().into(),
            (plan.norm == Norm::Sample).into(),
            plan.has_keys().into(),
            plan.beams as u32,
            plan.slots as u32,
            plan.stride,
            plan.first_parent,
            plan.offset,
        )
    }

    pub fn rows(&self) -> RowsLaunch {
        let (plan, inputs) = (&self.plan, &self.inputs);
        let (columns, row_stride) = self.logits_layout();
        RowsLaunch::new(
            buffer(&inputs.scores),
            self.input(inputs.keys.as_ref()),
            self.input(inputs.bits.as_ref()),
            self.input(inputs.filters.first()),
            self.input(inputs.boosts.first()),
            plan.filter_words as u32,
            plan.boost_words as u32,
            if plan.norm == Norm::Row { columns as u32 } else { 0 },
            row_stride as u32,
            plan.sharpness,
        )
    }

    /// The logits' memory as one row, in whole groups of `lanes`.
    pub fn logits(&self, lanes: usize) -> BufferArg {
        let (columns, row_stride) = self.logits_layout();
        let length =
            ((self.plan.batch * self.plan.beams - 1) * row_stride + columns) / lanes * lanes;
        match self.inputs.logits.clone() {
            Some(CubeTensor { client, device, handle, dtype, .. }) if length > 0 => {
                buffer(&CubeTensor::new_contiguous(client, device, [length].into(), handle, dtype))
            }
            _ => buffer(&self.stand_in),
        }
    }

    pub fn costs(&self) -> BufferArg {
        buffer(&self.costs)
    }

    pub fn drawn(&self) -> BufferArg {
        self.output(self.drawn.as_ref())
    }

    pub fn pairs(&self) -> BufferArg {
        self.output(self.pairs.as_ref())
    }

    /// For each launch of the second kernel: its cubes per query, and its arguments.
    pub fn selections(&self) -> Vec<(u32, SelectionLaunch)> {
        let Plan { beams, slots, width, .. } = self.plan;
        let launch = |candidates: usize, chunk: usize, reads_pairs: bool| {
            let cubes = candidates.div_ceil(chunk) as u32;
            let [candidates, chunk, width] = [candidates, chunk, width].map(|size| size as u32);
            let (reads_pairs, is_last) = (reads_pairs.into(), (cubes == 1).into());
            (
                cubes,
                SelectionLaunch::new(self.costs(), candidates, chunk, width, reads_pairs, is_last),
            )
        };
        let (chunk, chunks) = chunking(&self.plan);
        let second = (chunks > 1).then(|| launch(chunks * width, chunks * width, true));
        [launch(beams * slots, chunk, false)].into_iter().chain(second).collect()
    }

    pub fn nodes(&self) -> NodesLaunch {
        let (plan, inputs) = (&self.plan, &self.inputs);
        NodesLaunch::new(
            self.input(inputs.next.as_ref()),
            packed(&inputs.kinds, plan.kinds),
            self.input(self.drawn.as_ref()),
            self.input(inputs.found.as_ref()),
            plan.first_node,
            inputs.found.as_ref().map_or(0, |found| found.meta.shape()[1] as u32),
            plan.stop.map_or(0, |stop| stop.hits as u32),
            plan.stop.map_or(1.0, |stop| stop.hit_scale),
            plan.stop.map_or(1.0, |stop| stop.bound_scale),
        )
    }

    pub fn new_beams(&self) -> NewBeamsLaunch {
        let out = &self.outputs;
        NewBeamsLaunch::new(
            buffer(&out.picked),
            buffer(&out.nodes),
            buffer(&out.tokens),
            buffer(&out.parents),
            buffer(&out.status),
            buffer(&out.scores),
            self.output(out.keys.as_ref()),
            self.output(out.found.as_ref()),
        )
    }

    /// The columns, and the distance between rows.
    fn logits_layout(&self) -> (usize, usize) {
        let layout = |logits: &CubeTensor| (logits.meta.shape()[1], logits.meta.strides()[0]);
        self.inputs.logits.as_ref().map_or((0, 0), layout)
    }

    fn input(&self, tensor: Option<&CubeTensor>) -> BufferArg {
        buffer(tensor.unwrap_or(&self.stand_in))
    }

    /// A buffer that a kernel may write must not be bound twice, so each gets its own stand-in.
    fn output(&self, tensor: Option<&CubeTensor>) -> BufferArg {
        tensor.map_or_else(|| buffer(&empty(&self.stand_in, [1].into(), DType::I32)), buffer)
    }
}

/// The candidates in a chunk, and the chunks in a query. A cube of the first launch and the one
/// cube of the second then have about the same work.
pub(super) fn chunking(plan: &Plan) -> (usize, usize) {
    let candidates = plan.beams * plan.slots;
    let chunk = (candidates * plan.width).isqrt().max(ONE_CUBE);
    (chunk, candidates.div_ceil(chunk))
}

fn empty(like: &CubeTensor, shape: Shape, dtype: DType) -> CubeTensor {
    empty_device_contiguous_dtype(like.client.clone(), like.device.clone(), shape, dtype)
}

fn buffer(tensor: &CubeTensor) -> BufferArg {
    tensor.clone().into_buffer_arg()
}

fn packed(words: &CubeTensor, packing: Packing) -> PackedLaunch {
    let Packing { width, base, slope } = packing;
    PackedLaunch::new(buffer(words), width, base, slope, packing.word_shift(), packing.field_mask())
}
