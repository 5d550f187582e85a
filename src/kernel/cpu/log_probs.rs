//! A few log-probabilities of each row, read from the logits in place.

use burn::{backend::Dispatch, tensor::Tensor};
use rayon::prelude::*;

use super::{extension::StepOps, logits::Logits};
use crate::kernel::{
    log_probs::{LogSumExp, Wanted, among_themselves, normalised},
    simd::dispatch,
};

/// Fewer logits than this take less time than waking another thread.
const LOGITS_PER_THREAD: usize = 1 << 17;

pub(in crate::kernel) fn read(
    logits: Tensor<2>,
    wanted: &[Wanted],
    whole_row: bool,
) -> Vec<Vec<f32>> {
    Dispatch::log_probs(logits.into_dispatch(), wanted, whole_row)
}

pub(super) fn of(logits: Logits, wanted: &[Wanted], whole_row: bool) -> Vec<Vec<f32>> {
    let one = |buffer: &mut Vec<f32>, Wanted { row, columns }: &Wanted| {
        let own = columns.iter().map(|&column| logits.at(*row, column as usize)).collect();
        if !whole_row {
            return among_themselves(own);
        }
        normalised(own, dispatch(LogSumExp(logits.row(*row, buffer))))
    };
    let rows_per_thread = LOGITS_PER_THREAD.div_ceil(logits.columns());
    wanted.par_iter().with_min_len(rows_per_thread).map_init(Vec::new, one).collect()
}
