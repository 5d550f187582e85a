//! The layers as plain Burn operations.

use burn::tensor::{Tensor, activation, module};

use super::{Attending, KeyValues, Operand, Operations, Rotation};
use crate::models::transformer::layers::{Activation, FeedForward, Linear, Norm, Swish};

pub(crate) struct Plain;

impl Operations for Plain {
    const GATHERED_ONE_IN: usize = 2;
    const STORES_SCORES: bool = true;

    fn linears<const N: usize>(layers: [&Linear; N], x: Operand) -> [Tensor<2>; N] {
        let x = normed(x);
        layers.map(|layer| linear(layer, x.clone()))
    }

    fn add_linear(layer: &Linear, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2> {
        linear(layer, x) + residual
    }

    fn hidden(layer: &FeedForward, x: Operand) -> Tensor<2> {
        let x = normed(x);
        let gate = linear(&layer.gate, x.clone());
        let activated = match layer.activation {
            Activation::Relu => activation::relu(gate),
            Activation::Gelu => activation::gelu(gate),
            Activation::Swish(shape) => swish(shape, gate),
        };
        match &layer.up {
            Some(up) => activated * linear(up, x),
            None => activated,
        }
    }

    fn norm(norm: &Norm, x: Tensor<2>) -> Tensor<2> {
        let (scale, epsilon) = (norm.scale.clone(), norm.epsilon);
        if norm.shift.is_some() {
            return module::layer_norm(x, scale, norm.shift.clone(), epsilon);
        }
        let ([rows, width], [part]) = (x.dims(), scale.dims());
        let x = x.reshape([rows * width / part, part]);
        let variance = (x.clone() * x.clone()).mean_dim(1);
        let normed = x * (variance + epsilon).sqrt().recip() * scale.unsqueeze();
        normed.reshape([rows, width])
    }

    fn rotate(rotation: &Rotation, x: Tensor<2>) -> Tensor<2> {
        let ([rows, width], [_, half]) = (x.dims(), rotation.cos.dims());
        let x = x.reshape([rows, width / (2 * half), 2 * half]);
        let (first, second) = (x.clone().narrow(2, 0, half), x.narrow(2, half, half));
        let cos = rotation.cos.clone().reshape([rows, 1, half]);
        let sin = rotation.sin.clone().reshape([rows, 1, half]);
        let halves = vec![
            first.clone() * cos.clone() - second.clone() * sin.clone(),
            second * cos + first * sin,
        ];
        Tensor::cat(halves, 2).reshape([rows, width])
    }

    fn attend(
        attending: &Attending,
        queries: Tensor<2>,
        sources: &[(usize, &KeyValues)],
    ) -> Tensor<2> {
        attending.padded(sources).attend(queries, sources)
    }
}

fn normed(x: Operand) -> Tensor<2> {
    match x.pending {
        Some(norm) => Plain::norm(norm, x.values),
        None => x.values,
    }
}

fn linear(layer: &Linear, x: Tensor<2>) -> Tensor<2> {
    let result = x.matmul(layer.weight.to_tensor().transpose());
    match &layer.bias {
        Some(bias) => result + bias.clone().unsqueeze(),
        None => result,
    }
}

fn swish(shape: Swish, x: Tensor<2>) -> Tensor<2> {
    let exponent = (x.clone() * x.clone() * -shape.cubic - shape.linear) * x.clone();
    x / (exponent.clamp_max(Swish::HIGHEST_POWER).exp() + 1.0)
}
