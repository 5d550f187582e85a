//! The matmul. Its weights change at every step, so they are packed for each call.

use burn::tensor::Tensor;
use burn_flex::FlexTensor;

use super::{Kept, columns, matrix, record};
use crate::models::{
    host::Host,
    transformer::cpu::matmul::{Arena, Format, Input, Packed, Write, products},
};

/// `x * transpose(weight)`
pub(crate) fn multiply(x: &Tensor<2>, weight: &Tensor<2>) -> Option<Tensor<2>> {
    record([x, weight], |[x, weight]| {
        let (values, inputs) = (Host::new(weight.clone()), columns(&weight));
        let packed = Packed::new(values.values(), inputs, Format::F32, &mut Arena::default());
        (times(x.clone(), &packed), Operands { x, weight })
    })
}

#[derive(Clone, Debug)]
struct Operands {
    x: FlexTensor,
    weight: FlexTensor,
}

impl Kept<2> for Operands {
    fn gradients(self, of_result: FlexTensor) -> [FlexTensor; 2] {
        let of_weight = times(of_result.transpose(0, 1), &transposed(self.x));
        [times(of_result, &transposed(self.weight)), of_weight]
    }
}

fn transposed(matrix: FlexTensor) -> Packed {
    let outputs = columns(&matrix);
    Packed::transposed(Host::new(matrix).values(), outputs)
}

fn times(x: FlexTensor, weights: &Packed) -> FlexTensor {
    let x = Host::new(x);
    let input = Input::new(x.values(), weights);
    let [result] = products(&input.rows(), [weights.outputs], |_, block| {
        weights.multiply(block, None, Write::Store);
    });
    matrix(result, weights.outputs)
}
