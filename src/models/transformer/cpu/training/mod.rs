//! The kernels as operations of autodiff, each with a kernel for its gradient. `None` means that the
//! tensors are not on Flex with autodiff.

mod loss;
mod matmul;
mod norm;
mod swish;

use std::fmt::Debug;

use burn::{
    backend::{
        Autodiff,
        autodiff::{
            checkpoint::{base::Checkpointer, strategy::NoCheckpointing},
            grads::Gradients,
            ops::{Backward, Ops, OpsKind},
        },
    },
    tensor::{Tensor, TensorData},
};
use burn_flex::{Flex, FlexTensor};
pub(crate) use loss::cross_entropy;
pub(crate) use matmul::multiply;
pub(crate) use norm::rms_norm;
pub(crate) use swish::swish;

/// What an operation on `N` matrices keeps for its backward pass.
trait Kept<const N: usize>: Clone + Send + Debug + 'static {
    /// The gradient of each input, from that of the result.
    fn gradients(self, of_result: FlexTensor) -> [FlexTensor; N];
}

/// Runs `forward`, and adds it to the graph.
fn record<const N: usize, K: Kept<N>>(
    inputs: [&Tensor<2>; N],
    forward: impl FnOnce([FlexTensor; N]) -> (FlexTensor, K),
) -> Option<Tensor<2>> {
    let inputs = inputs.map(|input| input.clone().try_into_primitive::<Autodiff<Flex>>().ok());
    let inputs: Vec<_> = inputs.into_iter().collect::<Option<_>>()?;
    let (result, kept) = forward(std::array::from_fn(|at| inputs[at].primitive().clone()));
    let nodes = std::array::from_fn(|at| inputs[at].node());
    let step = Step(std::marker::PhantomData::<K>).prepare::<NoCheckpointing>(nodes);
    Some(Tensor::from_primitive::<Autodiff<Flex>>(match step.compute_bound().stateful() {
        OpsKind::Tracked(step) => step.finish(kept, result),
        OpsKind::UnTracked(step) => step.finish(result),
    }))
}

#[derive(Debug)]
struct Step<K>(std::marker::PhantomData<K>);

impl<const N: usize, K: Kept<N>> Backward<Flex, N> for Step<K> {
    type State = K;

    fn backward(self, ops: Ops<K, N>, all: &mut Gradients, _: &mut Checkpointer) {
        let gradients = ops.state.gradients(all.consume::<Flex>(&ops.node));
        for (input, gradient) in ops.parents.into_iter().zip(gradients) {
            if let Some(input) = input {
                all.register::<Flex>(input.id, gradient);
            }
        }
    }
}

fn columns(matrix: &FlexTensor) -> usize {
    matrix.layout().shape()[1]
}

fn matrix(values: Vec<f32>, columns: usize) -> FlexTensor {
    let shape = [values.len() / columns, columns];
    FlexTensor::from_data(TensorData::new(values, shape))
}

#[cfg(test)]
mod tests;
