//! The first kernel of a step: it normalises each beam's logits, and gives each child a cost.

use cubecl::prelude::*;

use super::{
    level::{
        FAULT, Level, NO_CHILD, UNITS, cost_of, first_edge, rule_of, token_of, unpack, workgroup,
    },
    log_sum::{LogSum, gap, is_finite},
    logits::{Quad, add_range, load_parts},
    sample,
    scalars::{Rows, Step},
    structs::Load,
};
use crate::kernel::plan::{
    FLOOR,
    rule::{
        BOOSTS, EXCLUDED_END, EXCLUDED_START, FILTER, FORCED, LISTED_END, LISTED_START, NOISE,
        NONE, ONLY_LISTED,
    },
};

/// The fewest logits, or children, that are worth a workgroup.
pub const PART: u32 = 2048;

/// See [`Inputs`](crate::kernel::operands::Inputs). One that is absent has a stand-in.
#[derive(CubeLaunch, CubeType)]
pub struct Prepared {
    pub filters: Box<[u32]>,
    pub boosts: Box<[u32]>,
}

/// One workgroup's beam, with its query's rules. The lists' places are those in the workspace.
#[derive(CubeType)]
struct Beam {
    first_edge: u32,
    /// 0 if the beam is dead.
    degree: u32,
    first_logit: u32,
    /// An only child's logit is not read, unless the whole row is.
    reads_logits: bool,
    filter: u32,
    excluded_start: u32,
    excluded_end: u32,
    listed_start: u32,
    listed_end: u32,
    only_listed: u32,
    boosts: u32,
}

/// Workgroup `(row, share)` scores its share of the beam's children. There are several only
/// after [`sum_parts`](super::logits::sum_parts). `logits` and `quads` are one buffer.
#[cube(launch, create_dummy_kernel)]
pub fn score_rows<F: Float>(
    rows: &Rows,
    work: &mut [u32],
    level: &Level,
    prepared: &Prepared,
    logits: &[F],
    quads: &[Quad],
    #[define(F)] float: ElemType,
) {
    let loaded = Step::load(&*work, rows.step);
    let step = &loaded;
    let parts = select(step.reads_whole_rows == 1, rows.parts, 1u32);
    let shares = max(min(step.slots.div_ceil(PART), parts), 1u32);
    let (row, share) = (workgroup() / shares, workgroup() % shares);
    if row >= step.batch * step.beams {
        terminate!();
    }
    let query = row / step.beams;
    let beam = beam_at(step, rows, level, &*work, row);

    let mut norm = LogSum::new(f32::reinterpret(step.sharpness));
    if parts > 1 {
        load_parts(&mut norm, step, rows, &*work, row);
    } else if step.reads_whole_rows == 1 {
        if beam.degree > 0 {
            let end = beam.first_logit + rows.columns;
            add_range::<F>(&mut norm, logits, quads, beam.first_logit, end, float);
        }
    } else {
        for slot in range_stepped(UNIT_POS, step.slots, UNITS) {
            if has_child(step, level, &beam, slot) {
                let mut counts = true;
                if step.is_sampling == 1 {
                    counts = is_left(step, prepared, &*work, &beam, slot);
                }
                if counts {
                    norm.add_one(logit::<F>(step, level, &*work, &beam, logits, slot));
                }
            }
        }
    }
    norm.share();

    let (costs, drawn) = (step.at.costs + row * step.slots, step.at.drawn + row * step.slots);
    let log_sum = max(norm.sum, 1.0f32).ln();
    let forced = rule_of(step, &*work, query, FORCED, NONE);
    let seed = rule_of(step, &*work, query, NOISE, 0u32);
    let before = f32::reinterpret(work[(step.before.scores + row) as usize]);
    let mut best = LogSum::new(1.0f32);
    let first_slot = share * UNITS + UNIT_POS;
    for slot in range_stepped(first_slot, step.slots, shares * UNITS) {
        let edge = beam.first_edge + slot;
        let mut cost = NO_CHILD.runtime();
        if has_child(step, level, &beam, slot) && (forced == NONE || forced == edge) {
            let own = logit::<F>(step, level, &*work, &beam, logits, slot);
            if is_left(step, prepared, &*work, &beam, slot) && is_finite(own) {
                let log_prob = min(gap(own, norm.top, norm.sharpness) - log_sum, 0.0f32);
                let score = max(before + log_prob, FLOOR);
                cost = cost_of(score);
                if step.has_keys == 1 {
                    work[(drawn + slot) as usize] = u32::reinterpret(score);
                    cost = cost_of(max(score + boost(step, prepared, &*work, &beam, edge), FLOOR));
                }
                if step.is_sampling == 1 {
                    let perturbed = score + sample::gumbel(edge, seed);
                    best.top = max(best.top, perturbed);
                    cost = u32::reinterpret(perturbed);
                }
            }
        }
        work[(costs + slot) as usize] = cost;
    }

    if step.is_sampling == 1 {
        best.share();
        let parent_key = f32::reinterpret(work[(step.before.keys + row) as usize]);
        for slot in range_stepped(UNIT_POS, step.slots, UNITS) {
            let perturbed = work[(costs + slot) as usize];
            if perturbed != NO_CHILD {
                let key = sample::condition(parent_key, f32::reinterpret(perturbed), best.top);
                work[(costs + slot) as usize] = cost_of(key);
            }
        }
    }
    if first_slot == 0 && norm.fault == 1 {
        work[costs as usize] = FAULT;
    }
}

#[cube]
fn beam_at(step: &Step, rows: &Rows, level: &Level, work: &[u32], row: u32) -> Beam {
    let query = row / step.beams;
    let node = work[(step.before.nodes + row) as usize];
    let parent = select(node == NONE, 0u32, node - step.first_parent);
    let start = unpack(&level.starts, &step.starts, parent);
    let end = unpack(&level.starts, &step.starts, parent + 1);
    let degree = select(node == NONE, 0u32, end - start);
    Beam {
        first_edge: first_edge(step, level, parent),
        degree,
        first_logit: row * rows.stride,
        reads_logits: step.reads_whole_rows == 1 || degree > 1,
        filter: rule_of(step, work, query, FILTER, NONE),
        excluded_start: step.at.rules + rule_of(step, work, query, EXCLUDED_START, 0u32),
        excluded_end: step.at.rules + rule_of(step, work, query, EXCLUDED_END, 0u32),
        listed_start: step.at.rules + rule_of(step, work, query, LISTED_START, 0u32),
        listed_end: step.at.rules + rule_of(step, work, query, LISTED_END, 0u32),
        only_listed: rule_of(step, work, query, ONLY_LISTED, 0u32),
        boosts: rule_of(step, work, query, BOOSTS, NONE),
    }
}

#[cube]
fn bit(word: u32, edge: u32) -> bool {
    ((word >> (edge & 31)) & 1) == 1
}

#[cube]
fn has_child(step: &Step, level: &Level, beam: &Beam, slot: u32) -> bool {
    let mut exists = slot < beam.degree;
    if step.stride > 0 && beam.degree > 0 {
        let edge = beam.first_edge + slot;
        exists = bit(level.edges[(edge >> 5) as usize], edge);
    }
    exists
}

/// Whether the filter, the exclusions and the allow list leave the child in `slot`.
#[cube]
fn is_left(step: &Step, prepared: &Prepared, work: &[u32], beam: &Beam, slot: u32) -> bool {
    let edge = beam.first_edge + slot;
    let mut left = true;
    if beam.filter != NONE {
        let word = beam.filter * step.filter_words + (edge >> 5);
        left = bit(prepared.filters[word as usize], edge);
    }
    if beam.only_listed == 1 {
        left = left && find(work, beam.listed_start, beam.listed_end, edge) != NONE;
    }
    left && find(work, beam.excluded_start, beam.excluded_end, edge) == NONE
}

/// The best boost at or below an edge.
#[cube]
fn boost(step: &Step, prepared: &Prepared, work: &[u32], beam: &Beam, edge: u32) -> f32 {
    let at = find(work, beam.listed_start, beam.listed_end, edge);
    let mut bits = 0u32;
    if at != NONE {
        bits = work[(at + beam.listed_end - beam.listed_start) as usize];
    } else if beam.boosts != NONE {
        bits = prepared.boosts[(beam.boosts * step.boost_words + edge) as usize];
    }
    f32::reinterpret(bits)
}

/// The place of `edge` in the ascending list from `start` to `end`, or `NONE`.
#[cube]
fn find(work: &[u32], start: u32, end: u32, edge: u32) -> u32 {
    let mut place = NONE.runtime();
    let mut low = start;
    let mut high = end;
    while low < high {
        let middle = (low + high) / 2;
        let entry = work[middle as usize];
        place = select(entry == edge, middle, place);
        if entry < edge {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    place
}

#[cube]
fn logit<F: Float>(
    step: &Step,
    level: &Level,
    work: &[u32],
    beam: &Beam,
    logits: &[F],
    slot: u32,
) -> f32 {
    let mut value = 0.0f32;
    if beam.reads_logits {
        let token = token_of(step, level, work, beam.first_edge + slot, slot);
        value = f32::cast_from(logits[(beam.first_logit + token) as usize]);
    }
    value
}
