//! The fused step on the CPU. It reads the tensors in place, as slices.

mod ahead;
mod extension;
#[cfg(feature = "flex")]
mod flex;
mod gate;
pub(super) mod log_probs;
mod logits;
#[cfg(feature = "ndarray")]
mod ndarray;
mod rows;
mod sample;
mod top;
mod winners;

use std::sync::Mutex;

use burn::{backend::Dispatch, tensor::Tensor};

use super::{
    Arrays, HostOutputs,
    operands::Inputs,
    plan::{Norm, Plan},
    simd, team,
};
use crate::{index::packed::PackedView, lock::lock};
use ahead::Ahead;
use extension::StepOps;
use logits::{Logits, Values};

/// Fewer logits than this take less time than handing them to another thread.
const LOGITS_PER_THREAD: usize = 1 << 15;
/// Selecting and looking up one new beam takes about as long as normalising this many logits.
const LOGITS_PER_WINNER: usize = 512;
/// Each part of a query selects winners of its own. Rows this many times as costly hide that.
const ROW_WORK_PER_SELECTION: usize = 16;

type Slices<'a> = Inputs<&'a [u32], Logits<'a>>;

struct Step<'a> {
    plan: &'a Plan,
    inputs: Slices<'a>,
    starts: PackedView<'a>,
    tokens: PackedView<'a>,
    kinds: PackedView<'a>,
}

pub(super) fn step(
    last: &HostOutputs,
    logits: Option<Tensor<2>>,
    arrays: Arrays,
    plan: &Plan,
) -> HostOutputs {
    let last = last.as_ref().map(
        |ints| bytemuck::cast_slice(ints),
        |floats| {
            let columns = floats.len() / plan.batch;
            Logits::new(Values::F32(floats), columns, columns)
        },
    );
    let rules = arrays.rules.map(|rules| &rules[..]);
    let others = arrays.inputs(last.for_step(plan), None, rules, |words| &words.in_place);
    match logits {
        Some(logits) => Dispatch::beam_step(logits.into_dispatch(), others, plan),
        None => run(others, plan),
    }
}

fn run(inputs: Slices, plan: &Plan) -> HostOutputs {
    let (starts, tokens) = (plan.starts.view(inputs.starts), plan.tokens.view(inputs.tokens));
    let step = Step { plan, kinds: plan.kinds.view(inputs.kinds), inputs, starts, tokens };
    let mut outputs = HostOutputs::without_beams(plan);
    step.select(&mut outputs);
    if let Some(stop) = plan.stop {
        (0..plan.batch).for_each(|query| step.drop_hopeless(query, stop, &mut outputs));
    }
    outputs
}

impl Step<'_> {
    /// Writes the new beams of each query, unless it reads NaN or +inf.
    fn select(&self, outputs: &mut HostOutputs) {
        let &Plan { batch, beams, width, slots, norm, .. } = self.plan;
        let per_row = match &self.inputs.logits {
            Some(logits) if norm == Norm::Row => logits.columns(),
            _ => slots,
        };
        let (rows, selection) = (beams * per_row, width * LOGITS_PER_WINNER);
        let threads = match batch * (rows + selection) / LOGITS_PER_THREAD {
            0 | 1 => 1,
            wanted => wanted.min(rayon::current_num_threads()),
        };
        // Split a query to fill the threads, and a long one further, so that none waits for another.
        let cheap_splits = rows / (selection * ROW_WORK_PER_SELECTION).max(LOGITS_PER_THREAD);
        let splits = if threads == 1 { 1 } else { threads.div_ceil(batch).max(cheap_splits) };
        let splits = splits.min(beams);
        let count = batch * splits;
        let ahead = Ahead::new(if threads > 1 && norm == Norm::Row { batch * beams } else { 0 });
        // After the parts comes a turn of helping with each of the last to begin.
        let helping = if ahead.is_wanted() { threads.min(count) } else { 0 };
        let places: Vec<_> = outputs.by_query(width).map(Mutex::new).collect();
        let mut parts = team::map(count + helping, threads, |turn| {
            let part = if turn < count { turn } else { turn - helping };
            let (query, split) = (part / splits, part % splits);
            let own = split * beams / splits..(split + 1) * beams / splits;
            if turn >= count {
                ahead.help(self, query * beams + own.start..query * beams + own.end);
                return None;
            }
            let winners = self.winners(query, self.scan(query, own, &ahead)?);
            if splits > 1 {
                return Some(winners);
            }
            // Here, while they are in this core's cache.
            lock(&places[query]).write(&winners);
            None
        });
        for (place, parts) in places.iter().zip(parts.chunks_mut(splits)) {
            if parts.iter().all(Option::is_some) {
                let mut all: Vec<_> = parts.iter_mut().filter_map(Option::take).flatten().collect();
                // The stable sort finds the runs.
                all.sort_by_key(|winner| winner.candidate);
                lock(place).write(&all[..all.len().min(width)]);
            }
        }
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
        let Some(logits) = &self.inputs.logits else { return 0.0 };
        logits.at(row, self.column(code))
    }

    /// The logit of one of `degree` children. An only child's is not read, unless the whole row is.
    #[inline(always)]
    fn child_logit(&self, row: usize, degree: usize, code: u32) -> f32 {
        if degree > 1 || self.plan.norm == Norm::Row { self.logit(row, code) } else { 0.0 }
    }
}
