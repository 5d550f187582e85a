//! The fused step on the CPU. It reads the tensors in place, as slices.

#[cfg(feature = "flex")]
mod flex;
mod logits;
#[cfg(feature = "ndarray")]
mod ndarray;
mod rows;
mod sample;
mod top;
mod winners;

use std::ops::Range;

use burn::tensor::TensorData;
use rayon::prelude::*;

use super::{
    operands::{Inputs, Outputs},
    plan::{Norm, Plan},
    simd,
};
use crate::index::packed::PackedView;
use logits::Logits;
use rows::Scan;

/// A step that reads fewer logits than this is over before a sleeping thread could help.
const THREADED_FROM: usize = 1 << 20;

struct Step<'a> {
    plan: &'a Plan,
    inputs: Inputs<&'a [u32], Logits<'a>>,
    starts: PackedView<'a>,
    tokens: PackedView<'a>,
}

fn step(inputs: Inputs<&[u32], Logits>, plan: &Plan) -> Outputs<TensorData, TensorData> {
    let (starts, tokens) = (plan.starts.view(inputs.starts), plan.tokens.view(inputs.tokens));
    let step = Step { plan, inputs, starts, tokens };
    step.winners(step.scan_queries())
}

impl Step<'_> {
    fn scan_queries(&self) -> Vec<Scan> {
        let &Plan { batch, beams, slots, norm, .. } = self.plan;
        let per_row = match &self.inputs.logits {
            Some(logits) if norm == Norm::Row => logits.columns(),
            _ => slots,
        };
        if batch * beams * per_row < THREADED_FROM {
            return (0..batch).map(|query| self.scan(query, 0..beams)).collect();
        }
        // Each part warms up a threshold of its own, so split a query only to fill the threads.
        let parts = (2 * rayon::current_num_threads()).div_ceil(batch).min(beams);
        let part = |i: usize| -> Range<usize> { i * beams / parts..(i + 1) * beams / parts };
        let scan_query = |query| {
            let scans = (0..parts).into_par_iter().map(|i| self.scan(query, part(i)));
            scans.reduce_with(Scan::merge).expect("a query has at least one beam")
        };
        (0..batch).into_par_iter().map(scan_query).collect()
    }

    /// The position of a row's node in the level above, unless the beam is dead.
    #[inline(always)]
    fn parent(&self, row: usize) -> Option<u32> {
        let node = self.inputs.nodes[row];
        (node as i32 >= 0).then(|| node - self.plan.first_parent)
    }

    /// The model's token for a code.
    #[inline(always)]
    fn column(&self, code: u32) -> usize {
        self.inputs.table.map_or(self.plan.offset + code, |table| table[code as usize]) as usize
    }

    #[inline(always)]
    fn logit(&self, row: usize, code: u32) -> f32 {
        self.inputs.logits.as_ref().map_or(0.0, |logits| logits.at(row, self.column(code)))
    }
}
