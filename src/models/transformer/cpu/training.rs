//! The matmul as an operation of autodiff, so that its gradients take the same kernel.

use burn::{
    backend::{
        Autodiff,
        autodiff::{
            checkpoint::{base::Checkpointer, strategy::NoCheckpointing},
            grads::Gradients,
            ops::{Backward, Ops, OpsKind, binary},
        },
    },
    tensor::{Tensor, TensorData},
};
use burn_flex::{Flex, FlexTensor};

use super::matmul::{Arena, Format, Input, Packed, Write, products};
use crate::models::host::Host;

/// `x * transpose(weight)`, if both are on Flex with autodiff.
pub(crate) fn multiply(x: &Tensor<2>, weight: &Tensor<2>) -> Option<Tensor<2>> {
    let tracked = |tensor: &Tensor<2>| tensor.clone().try_into_primitive::<Autodiff<Flex>>().ok();
    let ((x, x_node), (weight, weight_node)) =
        (tracked(x)?.into_parts(), tracked(weight)?.into_parts());
    let (values, inputs) = (Host::new(weight.clone()), columns(&weight));
    let packed = Packed::new(values.values(), inputs, Format::F32, &mut Arena::default());
    let result = times(x.clone(), &packed);
    let step = Multiply.prepare::<NoCheckpointing>([x_node, weight_node]).compute_bound();
    Some(Tensor::from_primitive::<Autodiff<Flex>>(match step.stateful() {
        OpsKind::Tracked(step) => step.finish(Operands { x, weight }, result),
        OpsKind::UnTracked(step) => step.finish(result),
    }))
}

#[derive(Debug)]
struct Multiply;

#[derive(Clone, Debug)]
struct Operands {
    x: FlexTensor,
    weight: FlexTensor,
}

impl Backward<Flex, 2> for Multiply {
    type State = Operands;

    fn backward(self, ops: Ops<Operands, 2>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let Operands { x, weight } = ops.state;
        binary::<Flex, _, _>(
            ops.parents,
            ops.node,
            gradients,
            |gradient| times(gradient, &transposed(weight)),
            |gradient| times(gradient.transpose(0, 1), &transposed(x)),
        );
    }
}

fn columns(matrix: &FlexTensor) -> usize {
    matrix.layout().shape()[1]
}

fn transposed(matrix: FlexTensor) -> Packed {
    let outputs = columns(&matrix);
    Packed::transposed(Host::new(matrix).values(), outputs)
}

fn times(x: FlexTensor, weights: &Packed) -> FlexTensor {
    let (shape, x) = ([x.layout().shape()[0], weights.outputs], Host::new(x));
    let input = Input::new(x.values(), weights.inputs, false);
    let [result] = products(&input.rows(), [weights.outputs], |_, block| {
        weights.multiply(block, None, Write::Store);
    });
    FlexTensor::from_data(TensorData::new(result, shape))
}
