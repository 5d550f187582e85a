//! The perturbed scores of stochastic beam search, as the CPU kernel computes them one by one.

use burn::tensor::{FloatDType, Int, Tensor};

use super::{
    children::{Children, field},
    reduce,
    scores::Scored,
};
use crate::kernel::{
    Inputs, noise,
    plan::{FLOOR, NO_SCORE, Plan, rule},
};

/// `[rows, slots]`.
pub(super) fn keys(inputs: &Inputs, plan: &Plan, children: &Children, of: &Scored) -> Tensor<2> {
    let (Some(rules), Some(parents)) = (&inputs.rules, &inputs.keys) else {
        unreachable!("a sampling search has rules and keys")
    };
    let shape @ [rows, _] = children.edges.dims();
    let seeds = field(rules, plan.batch, rule::NOISE).expand([plan.batch, plan.beams]);
    let noise = gumbel(children.edges.clone(), seeds.reshape([rows, 1]));
    let perturbed = (of.scores.clone() + noise).mask_fill(of.open.clone().bool_not(), NO_SCORE);
    let best = reduce::max(perturbed.clone()).expand(shape);
    let parents = parents.clone().reshape([rows, 1]).expand(shape);

    let rest = (perturbed.clone() - best.clone()).exp().neg().add_scalar(1.0);
    let gap = parents.clone() - perturbed.clone() + rest.clamp_min(noise::TINY).log();
    let softplus = gap.clone().clamp_min(0.0) + gap.abs().neg().exp().add_scalar(1.0).log();
    let keys = (parents.clone() - softplus).clamp_min(FLOOR);
    keys.mask_where(perturbed.greater_equal(best), parents)
}

fn gumbel(edges: Tensor<2, Int>, seeds: Tensor<2, Int>) -> Tensor<2> {
    let shape = edges.dims();
    let mut left = edges.clone().bitwise_right_shift_scalar(16);
    let mut right = edges.bitwise_and_scalar(0xffff);
    for (round, multiplier) in (0..).zip(noise::MULTIPLIERS) {
        let key = seeds.clone().bitwise_right_shift_scalar(noise::KEY_STEP * round).expand(shape);
        let product =
            right.clone().bitwise_xor(key).bitwise_and_scalar(0xffff).mul_scalar(multiplier);
        let mixed = product.clone().bitwise_xor(product.bitwise_right_shift_scalar(15));
        (left, right) = (right, left.bitwise_xor(mixed.bitwise_and_scalar(0xffff)));
    }
    let bits = left.mul_scalar(1 << 7) + right.bitwise_right_shift_scalar(9);
    let u = bits.cast(FloatDType::F32).add_scalar(0.5).mul_scalar(noise::UNIT);
    let series =
        u.clone() * (u.clone() * u.clone().div_scalar(3.0).add_scalar(0.5)).add_scalar(1.0);
    let exact = u.clone().neg().add_scalar(1.0).log().neg();
    exact.mask_where(u.lower_elem(noise::SERIES_BELOW), series).log().neg()
}
