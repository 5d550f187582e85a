//! Turns each query's best candidates into its new beams.

use burn::tensor::{Bool, Int, IntDType, Tensor};

use super::{
    children::{Children, field},
    reduce,
    top::{Best, top},
};
use crate::{
    device::tensors::{columns, take, unpack},
    index::level::kind,
    kernel::{
        Inputs, Outputs,
        plan::{FLOOR, NO_SCORE, Plan, rule, status},
    },
};

/// `scores` is `[rows, slots]`, and `failed` is `[batch, 1]`.
pub(super) fn write(
    inputs: &Inputs,
    plan: &Plan,
    children: Children,
    scores: Tensor<2>,
    Best { values: ranks, numbers }: Best,
    failed: Tensor<2, Bool>,
) -> Outputs {
    let (shape, candidates) = ([plan.batch, plan.width], [plan.batch, plan.beams * plan.slots]);
    let vacant = ranks.clone().equal_elem(NO_SCORE);
    let numbers = numbers.mask_fill(vacant.clone(), 0);
    let pick = |all: Tensor<2, Int>| all.reshape(candidates).gather(1, numbers.clone());
    let picked = match &inputs.next {
        Some(next) => take(next, pick(children.edges)),
        None => pick(children.edges).add_scalar(plan.first_node),
    };
    let picked = picked.mask_fill(vacant.clone(), -1);
    let positions = picked.clone().sub_scalar(plan.first_node).clamp_min(0);
    let kinds = unpack(&inputs.kinds, plan.kinds, positions);
    let is = |kind: u32| kinds.clone().equal_elem(kind);
    let mut dead = vacant.clone().bool_or(is(kind::LEAF));

    let found = plan.stop.map(|stop| {
        let mut inner_hit = kinds.clone().greater_elem(kind::LEAF);
        if let Some(rules) = &inputs.rules {
            let certain = field(rules, plan.batch, rule::DOUBT).equal_elem(0);
            inner_hit = inner_hit.bool_and(certain.expand(shape));
        }
        let no_hit = is(kind::LEAF).bool_or(inner_hit).bool_not().bool_or(vacant.clone());
        let scaled = |ranks: Tensor<2>, scale: f32| ranks.mul_scalar(scale).clamp_min(FLOOR);
        let new = scaled(ranks.clone(), stop.hit_scale).mask_fill(no_hit, NO_SCORE);
        let found = Tensor::cat(inputs.found.iter().cloned().chain([new]).collect(), 1);

        if found.dims()[1] >= stop.hits {
            let bar = top(found.clone(), stop.hits).values.narrow(1, stop.hits - 1, 1);
            let hopeless = scaled(ranks.clone(), stop.bound_scale).lower_equal(bar.expand(shape));
            dead = dead.clone().bool_or(hopeless);
        }
        found
    });

    let live = dead.clone().bool_not();
    let choice = is(kind::BRANCH).bool_or(is(kind::END_BRANCH)).bool_and(live.clone());
    let flag = |flags: Tensor<2, Bool>, bit: i32| flags.cast(IntDType::I32).mul_scalar(bit);
    let status = flag(failed, status::FAILED)
        + flag(reduce::any(live), status::LIVE)
        + flag(reduce::any(choice), status::CHOICE);

    let queries = columns([plan.width, plan.batch], &ranks.device()).transpose();
    let beams = numbers.clone().div_scalar(plan.slots as i32);
    let (scores, keys) = match plan.has_keys() {
        true => {
            let scores = scores.reshape(candidates).gather(1, numbers.clone());
            (scores.mask_fill(vacant.clone(), NO_SCORE), Some(ranks))
        }
        false => (ranks, None),
    };
    Outputs {
        nodes: picked.clone().mask_fill(dead, -1).flatten(0, 1),
        picked: picked.flatten(0, 1),
        tokens: pick(children.tokens).mask_fill(vacant, 0).flatten(0, 1),
        parents: (queries.mul_scalar(plan.beams as i32) + beams).flatten(0, 1),
        status: status.flatten(0, 1),
        scores,
        keys,
        found,
    }
}
