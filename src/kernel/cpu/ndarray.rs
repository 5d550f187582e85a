//! The CPU kernel on NdArray's tensors, which have no half-precision types.
#![expect(deprecated, reason = "Burn deprecates NdArray; this crate supports it")]

use burn_ndarray::{NdArray, NdArrayTensor};

use super::logits::{Logits, Values};
use crate::kernel::{
    extension::{StepInputs, StepOps, StepOutputs},
    plan::Plan,
};

impl StepOps for NdArray {
    fn beam_step(StepInputs(inputs): StepInputs<Self>, plan: Plan) -> StepOutputs<Self> {
        let inputs = inputs.map(|ints| ints, in_one_piece);
        let outputs = super::step(inputs.as_ref().map(words, matrix), &plan);
        StepOutputs(outputs.map(NdArrayTensor::from_data, NdArrayTensor::from_data))
    }
}

/// Copies only a tensor that is not in row-major order.
fn in_one_piece(tensor: NdArrayTensor) -> NdArrayTensor {
    match &tensor {
        NdArrayTensor::F32(floats) if !floats.view().is_standard_layout() => {
            floats.view().as_standard_layout().into_owned().into_shared().into()
        }
        _ => tensor,
    }
}

fn words(tensor: &NdArrayTensor) -> &[u32] {
    let NdArrayTensor::I32(ints) = tensor else { unreachable!("the search makes i32 tensors") };
    bytemuck::cast_slice(ints.view().to_slice().expect("the search makes whole tensors"))
}

fn matrix(tensor: &NdArrayTensor) -> Logits<'_> {
    let NdArrayTensor::F32(floats) = tensor else { unreachable!("the search casts to f32") };
    let values = floats.view().to_slice().expect("`in_one_piece` ran first");
    Logits::new(Values::F32(values), floats.shape()[1], floats.shape()[1])
}
