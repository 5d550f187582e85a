//! The portable step: plain tensor operations with fixed shapes, right on every backend.

mod children;
mod reduce;
mod sample;
mod scores;
mod top;
mod winners;

use super::{
    Inputs, Outputs,
    plan::{FLOOR, NO_SCORE, Norm, Plan},
};
use children::Children;
pub(super) use scores::Normalisers;

pub(super) fn step(inputs: Inputs, plan: &Plan) -> Outputs {
    let children = Children::of(&inputs, plan);
    let scored = scores::score(&inputs, plan, &children);
    let ranks = match (plan.norm, &children.boosts) {
        (Norm::Sample, _) => sample::keys(&inputs, plan, &children, &scored),
        (_, Some(boosts)) => (scored.scores.clone() + boosts.clone()).clamp_min(FLOOR),
        _ => scored.scores.clone(),
    };

    let shape = [plan.batch, plan.beams * plan.slots];
    let failed = reduce::any(scored.failed.reshape([plan.batch, plan.beams]));
    let closed = scored.open.bool_not().reshape(shape).bool_or(failed.clone().expand(shape));
    let best = top::top(ranks.reshape(shape).mask_fill(closed, NO_SCORE), plan.width);
    winners::write(&inputs, plan, children, scored.scores, best, failed)
}
