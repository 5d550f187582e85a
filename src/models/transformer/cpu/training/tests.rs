//! Each operation's result and gradients, against Burn's own operations.

use burn::tensor::{Int, activation};

use super::*;
use crate::{
    Backend,
    models::{tensors::floats, transformer::layers::Swish},
};

/// Values up to `size`, with no pattern that a wrong index would keep.
fn wave(shape: [usize; 2], size: f32) -> Tensor<2> {
    let values = (0..shape[0] * shape[1]).map(|at| ((at * at % 1009) as f32 + size).sin() * size);
    floats(values.collect(), shape, &Backend::Flex.device().unwrap())
}

fn check<const N: usize>(
    inputs: [Tensor<2>; N],
    ours: impl Fn([Tensor<2>; N]) -> Option<Tensor<2>>,
    burns: impl Fn([Tensor<2>; N]) -> Tensor<2>,
) {
    let all_numbers = |forward: &dyn Fn([Tensor<2>; N]) -> Tensor<2>| {
        let inputs = inputs.clone().map(|input| input.autodiff().require_grad());
        let result = forward(inputs.clone());
        let gradients = (result.clone() * wave(result.dims(), 1.0).autodiff()).sum().backward();
        let mut all = vec![result.inner()];
        all.extend(inputs.map(|input| input.grad(&gradients).unwrap()));
        all
    };
    let ours = all_numbers(&|inputs| ours(inputs).expect("the kernel takes Flex's tensors"));
    for (number, (ours, burns)) in ours.into_iter().zip(all_numbers(&burns)).enumerate() {
        assert_eq!(ours.dims(), burns.dims());
        let size: f32 = burns.clone().abs().max().into_scalar();
        let error: f32 = (ours - burns).abs().max().into_scalar();
        assert!(error < 1e-5 * size, "tensor {number} is off by {error} in {size}");
    }
}

#[test]
fn the_matmul_has_burns_gradients() {
    let inputs = [wave([21, 35], 1.0), wave([50, 35], 2.0)];
    check(inputs, |[x, weight]| multiply(&x, &weight), |[x, weight]| x.matmul(weight.transpose()));
}

#[test]
fn the_norm_of_each_head_has_burns_gradients() {
    let ours = |[x, scale]: [Tensor<2>; 2]| rms_norm(&x, &scale.flatten(0, 1), 0.1);
    check([wave([7, 22], 3.0), wave([1, 11], 2.0)], ours, |[x, scale]| {
        let x = x.reshape([14, 11]);
        (x.clone() / (x.square().mean_dim(1) + 0.1).sqrt() * scale).reshape([7, 22])
    });
}

#[test]
fn the_activations_have_burns_gradients() {
    let x = [wave([300, 61], 9.0)];
    check(x.clone(), |[x]| swish(Swish::SILU, &x), |[x]| activation::silu(x));
    check(x, |[x]| swish(Swish::GELU_TANH, &x), |[x]| activation::gelu_approximate(x));
}

#[test]
fn the_cross_entropy_has_burns_gradients() {
    let wanted = [0, 6002, 17];
    let burns = |[logits]: [Tensor<2>; 1]| {
        let wanted = Tensor::<2, Int>::from_data(wanted.map(|it| [it as i32]), &logits.device());
        -activation::log_softmax(logits, 1).gather(1, wanted)
    };
    check([wave([3, 6003], 20.0)], |[logits]| cross_entropy(&logits, &wanted), burns);
}
