//! The CPU kernel on Flex's tensors.

use burn::tensor::DType;
use burn_flex::{Flex, FlexTensor};

use super::logits::{Logits, Values};
use crate::kernel::{
    extension::{StepInputs, StepOps, StepOutputs},
    plan::Plan,
};

impl StepOps for Flex {
    fn beam_step(StepInputs(inputs): StepInputs<Self>, plan: Plan) -> StepOutputs<Self> {
        let inputs = inputs.map(|ints| ints, with_whole_rows);
        let outputs = super::step(inputs.as_ref().map(words, matrix), &plan);
        StepOutputs(outputs.map(FlexTensor::from_data, FlexTensor::from_data))
    }
}

/// Copies only a tensor whose rows are not each in one piece, such as a transposed one.
fn with_whole_rows(tensor: FlexTensor) -> FlexTensor {
    match tensor.layout().strides() {
        &[between_rows, 1] if between_rows >= 0 => tensor,
        _ => tensor.to_contiguous(),
    }
}

fn words(tensor: &FlexTensor) -> &[u32] {
    bytemuck::cast_slice(tensor.as_slice::<i32>().expect("the search makes whole i32 tensors"))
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
