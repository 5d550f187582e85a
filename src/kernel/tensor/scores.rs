//! Gives each child its score.

use burn::tensor::{Bool, DType, Tensor};

use super::{children::Children, reduce};
use crate::kernel::{
    Inputs,
    plan::{FLOOR, Norm, Plan},
};

pub(super) struct Scored {
    /// `[rows, slots]`, finite everywhere.
    pub scores: Tensor<2>,
    /// `[rows, slots]`: whether the slot may be selected.
    pub open: Tensor<2, Bool>,
    /// `[rows, 1]`: whether the row read NaN or +inf.
    pub failed: Tensor<2, Bool>,
}

pub(super) fn score(inputs: &Inputs, plan: &Plan, children: &Children) -> Scored {
    let shape @ [rows, _] = children.edges.dims();
    let logits = inputs.logits.clone().map(|logits| logits.cast(DType::F32));
    let mut own = match &logits {
        Some(logits) => logits.clone().gather(1, children.tokens.clone()),
        None => Tensor::zeros(shape, (&inputs.scores.device(), DType::F32)),
    };
    if plan.norm != Norm::Row {
        own = own.mask_fill(children.single.clone().expand(shape), 0.0);
    }
    let (read, among) = match (plan.norm, logits) {
        (Norm::Row, Some(logits)) => {
            let whole = children.alive.clone().expand(logits.dims());
            (logits, whole)
        }
        (Norm::Sample, _) => (own.clone(), children.left.clone()),
        _ => (own.clone(), children.exists.clone()),
    };

    let Normalisers { shift, log_sum, failed } = Normalisers::of(read, among, plan.sharpness);
    let open = is_finite(own.clone()).bool_and(children.open.clone());
    let own = own.mask_fill(open.clone().bool_not(), f32::MIN);
    let log_probs = below(own, shift, plan.sharpness) - log_sum;
    let scores = inputs.scores.clone().reshape([rows, 1]).expand(shape) + log_probs.clamp_max(0.0);
    Scored { scores: scores.clamp_min(FLOOR), open, failed }
}

/// Each row's log-sum-exp, in two parts. All are `[rows, 1]`.
pub(in crate::kernel) struct Normalisers {
    pub shift: Tensor<2>,
    pub log_sum: Tensor<2>,
    /// Whether the row read NaN or +inf.
    pub failed: Tensor<2, Bool>,
}

impl Normalisers {
    /// Over the `logits` that `among` marks.
    pub fn of(logits: Tensor<2>, among: Tensor<2, Bool>, sharpness: f32) -> Self {
        let faulty = logits.clone().is_nan().bool_or(logits.clone().greater_elem(f32::MAX));
        let failed = reduce::any(faulty.bool_and(among.clone()));
        let ignored = is_finite(logits.clone()).bool_and(among).bool_not();
        let logits = logits.mask_fill(ignored.clone(), f32::MIN);
        let shift = reduce::max(logits.clone());
        let terms = below(logits, shift.clone(), sharpness).exp().mask_fill(ignored, 0.0);
        Self { shift, log_sum: reduce::sum(terms).clamp_min(1.0).log(), failed }
    }
}

fn below(logits: Tensor<2>, shift: Tensor<2>, sharpness: f32) -> Tensor<2> {
    let gap = (logits - shift).clamp_min(FLOOR);
    if sharpness == 1.0 { gap } else { gap.mul_scalar(sharpness) }
}

/// NaN fails the comparison too.
fn is_finite(values: Tensor<2>) -> Tensor<2, Bool> {
    values.abs().lower_equal_elem(f32::MAX)
}
