//! An [`Operation`] as a Burn backend extension.

use burn::{
    backend::{
        Backend, BackendTensor, Dispatch, DispatchAutodiffContext, DispatchTensor,
        DispatchTensorKind, ExtensionType, backend_extension,
        tensor::{FloatTensor, IntTensor},
    },
    tensor::{Int, Tensor},
};
use burn_cubecl::CubeBackend;

use super::operation::{Operation, Tensors};

#[backend_extension(Cube)]
pub(super) trait GpuOps: Backend {
    fn run(#[extension_type] operands: Primitives<Self>, operation: Operation) -> Primitives<Self>;
}

pub(super) struct Primitives<B: Backend>(pub Tensors<IntTensor<B>, FloatTensor<B>>);

impl Operation {
    /// Every integer tensor is a vector. The floats given have rank `D`, and those returned `E`.
    pub fn apply<const D: usize, const E: usize>(
        self,
        operands: Tensors<Tensor<1, Int>, Tensor<D>>,
    ) -> Tensors<Tensor<1, Int>, Tensor<E>> {
        let operands = Primitives(operands.map(Tensor::into_dispatch, Tensor::into_dispatch));
        Dispatch::run(operands, self).0.map(Tensor::from_dispatch, Tensor::from_dispatch)
    }

    /// For an operation from integers to one integer tensor.
    pub fn on_ints(self, operands: Vec<Tensor<1, Int>>) -> Tensor<1, Int> {
        self.apply::<1, 1>(Tensors::of_ints(operands)).ints.remove(0)
    }
}

impl GpuOps for CubeBackend {
    fn run(Primitives(operands): Primitives<Self>, operation: Operation) -> Primitives<Self> {
        let results = operation.run([operands.ints, operands.floats].concat());
        let (floats, ints) = results.into_iter().partition(|result| result.dtype.is_float());
        Primitives(Tensors { ints, floats })
    }
}

/// Burn's derive does not handle lists of tensors.
impl<B: Backend> ExtensionType<B> for Primitives<B> {
    type Target = Primitives<Dispatch>;

    fn map_to_dispatch<F>(self, wrap: F, autodiff: DispatchAutodiffContext) -> Self::Target
    where
        F: Fn(BackendTensor<B>) -> DispatchTensorKind,
    {
        let wrap = |tensor| DispatchTensor { kind: wrap(tensor), autodiff };
        let int = |tensor| wrap(BackendTensor::Int(tensor));
        Primitives(self.0.map(int, |tensor| wrap(BackendTensor::Float(tensor))))
    }

    fn map_from_dispatch<F>(target: Self::Target, unwrap: F) -> Self
    where
        F: Fn(DispatchTensor) -> BackendTensor<B>,
    {
        Primitives(target.0.map(|tensor| unwrap(tensor).int(), |tensor| unwrap(tensor).float()))
    }

    fn routing_tensor(target: &Self::Target) -> Option<&DispatchTensor> {
        target.0.ints.first().or(target.0.floats.first())
    }

    fn routing_float_tensor(target: &Self::Target) -> Option<&DispatchTensor> {
        target.0.floats.first()
    }
}
