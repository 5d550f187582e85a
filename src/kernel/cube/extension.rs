//! The GPU step as a Burn backend extension.

use burn::{
    backend::{
        Backend, BackendTensor, Dispatch, DispatchAutodiffContext, DispatchTensor,
        DispatchTensorKind, ExtensionType, backend_extension,
        tensor::{FloatTensor, IntTensor},
    },
    tensor::Tensor,
};

use crate::kernel::{
    self,
    operands::{Inputs, Outputs},
    plan::Plan,
};

#[backend_extension(Cube)]
pub(super) trait StepOps: Backend {
    fn beam_step(#[extension_type] inputs: StepInputs<Self>, plan: Plan) -> StepOutputs<Self>;
}

pub(super) struct StepInputs<B: Backend>(pub Inputs<IntTensor<B>, FloatTensor<B>>);
pub(super) struct StepOutputs<B: Backend>(pub Outputs<IntTensor<B>, FloatTensor<B>>);

pub(in crate::kernel) fn step(inputs: kernel::Inputs, plan: &Plan) -> kernel::Outputs {
    let inputs = StepInputs(inputs.map(Tensor::into_dispatch, Tensor::into_dispatch));
    Dispatch::beam_step(inputs, *plan).0.map(Tensor::from_dispatch, Tensor::from_dispatch)
}

/// Burn's derive handles neither optional tensors nor lists of them.
macro_rules! extension_type {
    ($name:ident) => {
        impl<B: Backend> ExtensionType<B> for $name<B> {
            type Target = $name<Dispatch>;

            fn map_to_dispatch<F>(self, wrap: F, autodiff: DispatchAutodiffContext) -> Self::Target
            where
                F: Fn(BackendTensor<B>) -> DispatchTensorKind,
            {
                let wrap = |tensor| DispatchTensor { kind: wrap(tensor), autodiff };
                let int = |tensor| wrap(BackendTensor::Int(tensor));
                $name(self.0.map(int, |tensor| wrap(BackendTensor::Float(tensor))))
            }

            fn map_from_dispatch<F>(target: Self::Target, unwrap: F) -> Self
            where
                F: Fn(DispatchTensor) -> BackendTensor<B>,
            {
                $name(target.0.map(|tensor| unwrap(tensor).int(), |tensor| unwrap(tensor).float()))
            }

            fn routing_tensor(target: &Self::Target) -> Option<&DispatchTensor> {
                Some(&target.0.scores)
            }

            fn routing_float_tensor(target: &Self::Target) -> Option<&DispatchTensor> {
                Some(&target.0.scores)
            }
        }
    };
}

extension_type!(StepInputs);
extension_type!(StepOutputs);
