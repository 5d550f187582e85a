//! The CPU step as a Burn backend extension.
#![cfg_attr(feature = "ndarray", expect(deprecated, reason = "this crate supports NdArray"))]

use burn::backend::{Backend, backend_extension, tensor::FloatTensor};

use super::Slices;
use crate::kernel::{HostOutputs, log_probs::Wanted, plan::Plan};

#[backend_extension(Flex: cfg(feature = "flex"), NdArray: cfg(feature = "ndarray"))]
pub(super) trait StepOps: Backend {
    /// Only the logits go in as a tensor: passing the other operands that way would take longer
    /// than a narrow step itself.
    fn beam_step(logits: FloatTensor<Self>, others: Slices<'_>, plan: &Plan) -> HostOutputs;

    fn log_probs(logits: FloatTensor<Self>, wanted: &[Wanted], whole_row: bool) -> Vec<Vec<f32>>;
}
