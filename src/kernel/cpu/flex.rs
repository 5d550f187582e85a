//! The CPU kernel on Flex's tensors.

use burn::tensor::DType;
use burn_flex::{Flex, FlexTensor};

use super::{
    Slices,
    extension::StepOps,
    logits::{Logits, Values},
};
use crate::kernel::{HostOutputs, log_probs::Wanted, plan::Plan};

impl StepOps for Flex {
    fn beam_step(logits: FlexTensor, others: Slices<'_>, plan: &Plan) -> HostOutputs {
        super::run(Slices { logits: Some(matrix(&with_whole_rows(logits))), ..others }, plan)
    }

    fn log_probs(logits: FlexTensor, wanted: &[Wanted], whole_row: bool) -> Vec<Vec<f32>> {
        super::log_probs::of(matrix(&with_whole_rows(logits)), wanted, whole_row)
    }
}

/// Copies only a tensor whose rows are not each in one piece, such as a transposed one.
fn with_whole_rows(tensor: FlexTensor) -> FlexTensor {
    match tensor.layout().strides() {
        &[between_rows, 1] if between_rows >= 0 => tensor,
        _ => tensor.to_contiguous(),
    }
}

fn matrix(tensor: &FlexTensor) -> Logits<'_> {
    let layout = tensor.layout();
    let start = layout.start_offset();
    let values = match tensor.dtype() {
        DType::F16 => Values::F16(&tensor.storage()[start..]),
        DType::BF16 => Values::Bf16(&tensor.storage()[start..]),
        _ => Values::F32(&tensor.storage()[start..]),
    };
    Logits::new(values, layout.shape()[1], layout.strides()[0].unsigned_abs())
}
