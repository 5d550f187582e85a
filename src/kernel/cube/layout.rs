//! Where everything lies in a search's workspace, in 32-bit words.
//!
//! ```text
//! | steps | rules and tables | the roots | each step's outputs | hits so far | scratch |
//! |          uploaded at first           |  read at the end    |
//! ```
//!
//! A graph freezes a launch's arguments. So the kernels are told only where their [`Step`] lies,
//! which depends on nothing but its level, and read all else from there.

use std::ops::Range;

use super::{
    scalars::{Outbox, Packed, Places, Record, Step},
    step::{MOST_PARTS, chunking, covers},
};
use crate::{
    index::packed::Packing,
    kernel::{
        Arrays, HostOutputs,
        plan::{Norm, Plan, rule::NONE},
    },
};

/// A view must start at a multiple of 512 bytes on CUDA, and of at most 256 on WGPU.
const ALIGNMENT: usize = 128;
const STEP_WORDS: usize = size_of::<Step>() / 4;

pub(super) fn place_of_step(level: usize) -> u32 {
    (level * STEP_WORDS) as u32
}

/// The words of an [`Outbox`] for up to so many beams.
#[cfg(feature = "checkpoints")]
pub(super) fn outbox_words(rows: usize) -> usize {
    4 * rows.next_multiple_of(ALIGNMENT)
}

#[derive(Debug)]
pub(super) struct Layout {
    pub steps: Vec<Step>,
    pub history: Range<usize>,
    pub length: usize,
}

/// Hands out consecutive places. One past 32 bits is wrong, and so is the whole layout's length then.
struct Cursor(usize);

impl Cursor {
    fn take(&mut self, words: usize) -> u32 {
        self.0 += words;
        (self.0 - words) as u32
    }

    fn record(&mut self, batch: usize, width: usize) -> Record {
        let rows = batch * width;
        Record {
            picked: self.take(rows),
            nodes: self.take(rows),
            tokens: self.take(rows),
            parents: self.take(rows),
            scores: self.take(rows),
            keys: self.take(rows),
            status: self.take(batch),
        }
    }
}

impl Layout {
    /// Also gives the words that the workspace starts with.
    pub fn new(roots: &HostOutputs, plans: &[Plan], arrays: &[Arrays]) -> (Self, Vec<u32>) {
        let (mut steps, mut words) = (Vec::new(), vec![0; plans.len() * STEP_WORDS]);
        for (plan, arrays) in plans.iter().zip(arrays) {
            let mut append = |array: &[u32]| {
                words.extend_from_slice(array);
                (words.len() - array.len()) as u32
            };
            let rules = arrays.rules.map_or(NONE, |rules| append(rules));
            // A table is no longer than a row of logits, and here it takes no buffer of its own.
            let table = arrays.map.host_table().map_or(NONE, append);
            steps.push(Step { at: Places { rules, table, ..Places::default() }, ..scalars(plan) });
        }

        let (batch, mut cursor) = (plans[0].batch, Cursor(words.len()));
        let mut before = cursor.record(batch, 1);
        words.resize(cursor.0, 0);
        let mut set = |place: u32, values: &[u32]| {
            words[place as usize..][..values.len()].copy_from_slice(values);
        };
        set(before.nodes, bytemuck::cast_slice(&roots.nodes));
        set(before.scores, bytemuck::cast_slice(&roots.scores));
        set(before.keys, bytemuck::cast_slice(roots.keys.as_deref().unwrap_or_default()));

        let mut hits = 0;
        for (step, plan) in steps.iter_mut().zip(plans) {
            (step.before, step.after) = (before, cursor.record(batch, plan.width));
            (step.earlier, before) = (hits as u32, step.after);
            hits += plan.stop.map_or(0, |_| plan.width);
        }
        let history = words.len()..cursor.0;

        let (found, sums) = (cursor.take(hits * batch), cursor.take(3 * MOST_PARTS));
        let mut length = cursor.0;
        for (step, plan) in steps.iter_mut().zip(plans) {
            step.at.found = found;
            if covers(plan) {
                let (mut scratch, candidates) = (Cursor(cursor.0), plan.beams * plan.slots);
                let (chunk, chunks) = chunking(candidates, plan.width);
                (step.chunk, step.chunks) = (chunk as u32, chunks as u32);
                step.at.sums = sums;
                step.at.costs = scratch.take(batch * candidates);
                step.at.drawn = scratch.take(if plan.has_keys() { batch * candidates } else { 0 });
                step.at.pairs = scratch.take(batch * chunks * plan.width * 2);
                length = length.max(scratch.0);
            }
        }
        words[..steps.len() * STEP_WORDS].copy_from_slice(bytemuck::cast_slice(&steps));
        (Self { steps, history, length }, words)
    }

    /// The outputs of the first `done` steps, from the words of the history.
    pub fn outputs(&self, done: usize, history: &[u32]) -> Vec<HostOutputs> {
        self.steps[..done].iter().map(|step| outputs(step, history, self.history.start)).collect()
    }
}

/// The step's outputs, from the words of the workspace that start at `first`.
fn outputs(step: &Step, words: &[u32], first: usize) -> HostOutputs {
    let rows = step.batch * step.width;
    let part = |place: u32, length: u32| &words[place as usize - first..][..length as usize];
    let ints = |place, length| bytemuck::cast_slice(part(place, length)).to_vec();
    let floats = |place| bytemuck::cast_slice(part(place, rows)).to_vec();
    HostOutputs {
        picked: ints(step.after.picked, rows),
        nodes: ints(step.after.nodes, rows),
        tokens: ints(step.after.tokens, rows),
        parents: ints(step.after.parents, rows),
        status: ints(step.after.status, step.batch),
        scores: floats(step.after.scores),
        keys: (step.has_keys == 1).then(|| floats(step.after.keys)),
        found: None,
    }
}

/// The numbers that follow from the plan alone.
fn scalars(plan: &Plan) -> Step {
    let (mut cursor, field) = (Cursor(0), (plan.batch * plan.width).next_multiple_of(ALIGNMENT));
    let [nodes, tokens, parents, status] = [field; 4].map(|words| cursor.take(words));
    Step {
        outbox: Outbox { nodes, tokens, parents, status },
        starts: packed(plan.starts),
        tokens: packed(plan.tokens),
        kinds: packed(plan.kinds),
        batch: plan.batch as u32,
        beams: plan.beams as u32,
        width: plan.width as u32,
        slots: plan.slots as u32,
        stride: plan.stride,
        first_parent: plan.first_parent,
        first_node: plan.first_node,
        offset: plan.offset,
        filter_words: plan.filter_words as u32,
        boost_words: plan.boost_words as u32,
        is_sampling: (plan.norm == Norm::Sample).into(),
        has_keys: plan.has_keys().into(),
        reads_whole_rows: (plan.norm == Norm::Row).into(),
        sharpness: plan.sharpness.to_bits(),
        hits: plan.stop.map_or(0, |stop| stop.hits as u32),
        hit_scale: plan.stop.map_or(1.0, |stop| stop.hit_scale).to_bits(),
        bound_scale: plan.stop.map_or(1.0, |stop| stop.bound_scale).to_bits(),
        ..Step::default()
    }
}

fn packed(packing: Packing) -> Packed {
    let Packing { width, base, slope } = packing;
    Packed {
        width,
        base,
        slope,
        word_shift: packing.word_shift(),
        field_mask: packing.field_mask(),
    }
}
