//! The CPU kernel on NdArray's tensors, which have no half-precision types.
#![expect(deprecated, reason = "Burn deprecates NdArray; this crate supports it")]

use burn_ndarray::{NdArray, NdArrayTensor};

use super::{
    Slices,
    extension::StepOps,
    logits::{Logits, Values},
};
use crate::kernel::{HostOutputs, log_probs::Wanted, plan::Plan};

impl StepOps for NdArray {
    fn beam_step(logits: NdArrayTensor, others: Slices<'_>, plan: &Plan) -> HostOutputs {
        super::run(Slices { logits: Some(matrix(&in_one_piece(logits))), ..others }, plan)
    }

    fn log_probs(logits: NdArrayTensor, wanted: &[Wanted], whole_row: bool) -> Vec<Vec<f32>> {
        super::log_probs::of(matrix(&in_one_piece(logits)), wanted, whole_row)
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

fn matrix(tensor: &NdArrayTensor) -> Logits<'_> {
    let NdArrayTensor::F32(floats) = tensor else { unreachable!("the search casts to f32") };
    let values = floats.view().to_slice().expect("`in_one_piece` ran first");
    Logits::new(Values::F32(values), floats.shape()[1], floats.shape()[1])
}
