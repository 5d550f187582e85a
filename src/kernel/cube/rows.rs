//! The first kernel: a cube per beam normalises its logits and gives each child a cost.

use cubecl::prelude::*;

use super::{
    level::{FAULT, Level, NO_CHILD, UNITS, cost_of},
    log_sum::{LogSum, gap, is_finite},
    sample,
};
use crate::kernel::plan::{
    FLOOR,
    rule::{
        BOOSTS, EXCLUDED_END, EXCLUDED_START, FILTER, FORCED, LISTED_END, LISTED_START, NOISE,
        NONE, ONLY_LISTED,
    },
};

#[derive(CubeLaunch, CubeType)]
pub struct Rows {
    pub scores: Box<[f32]>,
    pub keys: Box<[f32]>,
    pub bits: Box<[u32]>,
    pub filters: Box<[u32]>,
    pub boosts: Box<[u32]>,
    pub filter_words: u32,
    pub boost_words: u32,
    /// The logits to normalise over in each row, or 0 to normalise over the children.
    pub columns: u32,
    pub row_stride: u32,
    pub sharpness: f32,
}

/// One cube's beam, with its query's rules.
#[derive(CubeType)]
struct Beam {
    first_edge: u32,
    /// 0 if the beam is dead.
    degree: u32,
    first_logit: u32,
    filter: u32,
    excluded_start: u32,
    excluded_end: u32,
    listed_start: u32,
    listed_end: u32,
    only_listed: u32,
    boosts: u32,
}

/// `logits` and `quads` are one buffer. `costs` is `[rows, slots]`. When sampling or boosting it
/// ranks by the keys, and `drawn` gets the plain scores.
#[cube(launch, create_dummy_kernel)]
pub fn score_rows<F: Float>(
    level: &Level,
    rows: &Rows,
    logits: &[F],
    quads: &[Vector<F, Const<4>>],
    costs: &mut [u32],
    drawn: &mut [f32],
    #[define(F)] _float: ElemType,
) {
    let query = CUBE_POS_Y;
    let row = query * level.beams + CUBE_POS_X;
    let node = level.nodes[row as usize];
    let parent = select(node == NONE, 0u32, node - level.first_parent);
    let beam = Beam {
        first_edge: level.first_edge(parent),
        degree: select(node == NONE, 0u32, level.starts.at(parent + 1) - level.starts.at(parent)),
        first_logit: row * rows.row_stride,
        filter: level.rule(query, FILTER, NONE),
        excluded_start: level.rule(query, EXCLUDED_START, 0u32),
        excluded_end: level.rule(query, EXCLUDED_END, 0u32),
        listed_start: level.rule(query, LISTED_START, 0u32),
        listed_end: level.rule(query, LISTED_END, 0u32),
        only_listed: level.rule(query, ONLY_LISTED, 0u32),
        boosts: level.rule(query, BOOSTS, NONE),
    };

    let mut norm = LogSum::new(rows.sharpness);
    if rows.columns > 0 {
        if beam.degree > 0 {
            add_row::<F>(&mut norm, logits, quads, beam.first_logit, rows.columns);
        }
    } else {
        for slot in range_stepped(UNIT_POS, level.slots, UNITS) {
            if has_child(level, rows, &beam, slot) {
                let mut counts = true;
                if level.is_sampling == 1 {
                    counts = is_left(level, rows, &beam, slot);
                }
                if counts {
                    norm.add_one(logit::<F>(level, rows, &beam, logits, slot));
                }
            }
        }
    }
    norm.share();

    let (first, log_sum) = (row * level.slots, max(norm.sum, 1.0f32).ln());
    let (forced, seed) = (level.rule(query, FORCED, NONE), level.rule(query, NOISE, 0u32));
    let before = rows.scores[row as usize];
    let mut best = LogSum::new(1.0f32);
    for slot in range_stepped(UNIT_POS, level.slots, UNITS) {
        let edge = beam.first_edge + slot;
        let mut cost = NO_CHILD.runtime();
        if has_child(level, rows, &beam, slot) && (forced == NONE || forced == edge) {
            let own = logit::<F>(level, rows, &beam, logits, slot);
            if is_left(level, rows, &beam, slot) && is_finite(own) {
                let log_prob = min(gap(own, norm.top, rows.sharpness) - log_sum, 0.0f32);
                let score = max(before + log_prob, FLOOR);
                cost = cost_of(score);
                if level.has_keys == 1 {
                    drawn[(first + slot) as usize] = score;
                    cost = cost_of(max(score + boost(level, rows, &beam, edge), FLOOR));
                }
                if level.is_sampling == 1 {
                    let perturbed = score + sample::gumbel(edge, seed);
                    best.top = max(best.top, perturbed);
                    cost = u32::reinterpret(perturbed);
                }
            }
        }
        costs[(first + slot) as usize] = cost;
    }

    if level.is_sampling == 1 {
        best.share();
        for slot in range_stepped(UNIT_POS, level.slots, UNITS) {
            let perturbed = costs[(first + slot) as usize];
            if perturbed != NO_CHILD {
                let parent_key = rows.keys[row as usize];
                let key = sample::condition(parent_key, f32::reinterpret(perturbed), best.top);
                costs[(first + slot) as usize] = cost_of(key);
            }
        }
    }
    if UNIT_POS == 0 && norm.fault == 1 {
        costs[first as usize] = FAULT;
    }
}

/// Neighbouring units load neighbouring vectors. A row may begin or end inside one.
#[cube]
fn add_row<F: Float>(
    norm: &mut LogSum,
    logits: &[F],
    quads: &[Vector<F, Const<4>>],
    first: u32,
    columns: u32,
) {
    let end = first + columns;
    let body_start = min((first + 3) & 0xffff_fffcu32, end);
    let body_end = max(end & 0xffff_fffcu32, body_start);
    for at in range_stepped(body_start / 4 + UNIT_POS, body_end / 4, UNITS) {
        let quad = quads[at as usize];
        let mut values = Array::<f32>::new(4usize);
        #[unroll]
        for lane in 0..4usize {
            values[lane] = f32::cast_from(quad.extract(lane));
        }
        norm.add(&values, 4usize);
    }
    let head = body_start - first;
    let loose = select(UNIT_POS < head, first + UNIT_POS, body_end + UNIT_POS - head);
    if loose < end {
        norm.add_one(f32::cast_from(logits[loose as usize]));
    }
}

#[cube]
fn bit(word: u32, edge: u32) -> bool {
    ((word >> (edge & 31)) & 1) == 1
}

#[cube]
fn has_child(level: &Level, rows: &Rows, beam: &Beam, slot: u32) -> bool {
    let mut exists = slot < beam.degree;
    if level.stride > 0 && beam.degree > 0 {
        let edge = beam.first_edge + slot;
        exists = bit(rows.bits[(edge >> 5) as usize], edge);
    }
    exists
}

/// Whether the filter, the exclusions and the allow list leave the child in `slot`.
#[cube]
fn is_left(level: &Level, rows: &Rows, beam: &Beam, slot: u32) -> bool {
    let edge = beam.first_edge + slot;
    let mut left = true;
    if beam.filter != NONE {
        left = bit(rows.filters[(beam.filter * rows.filter_words + (edge >> 5)) as usize], edge);
    }
    if beam.only_listed == 1 {
        left = left && find(level, beam.listed_start, beam.listed_end, edge) != NONE;
    }
    left && find(level, beam.excluded_start, beam.excluded_end, edge) == NONE
}

/// The best boost at or below an edge.
#[cube]
fn boost(level: &Level, rows: &Rows, beam: &Beam, edge: u32) -> f32 {
    let at = find(level, beam.listed_start, beam.listed_end, edge);
    let mut bits = 0u32;
    if at != NONE {
        bits = level.rules[(at + beam.listed_end - beam.listed_start) as usize];
    } else if beam.boosts != NONE {
        bits = rows.boosts[(beam.boosts * rows.boost_words + edge) as usize];
    }
    f32::reinterpret(bits)
}

/// The place of `edge` in the ascending part of the rules from `start` to `end`, or `NONE`.
#[cube]
fn find(level: &Level, start: u32, end: u32, edge: u32) -> u32 {
    let mut place = NONE.runtime();
    let mut low = start;
    let mut high = end;
    while low < high {
        let middle = (low + high) / 2;
        let entry = level.rules[middle as usize];
        place = select(entry == edge, middle, place);
        if entry < edge {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    place
}

/// An only child's logit is not read, unless the whole row is.
#[cube]
fn logit<F: Float>(level: &Level, rows: &Rows, beam: &Beam, logits: &[F], slot: u32) -> f32 {
    let mut value = 0.0f32;
    if rows.columns > 0 || beam.degree > 1 {
        let token = level.token(beam.first_edge + slot, slot);
        value = f32::cast_from(logits[(beam.first_logit + token) as usize]);
    }
    value
}
