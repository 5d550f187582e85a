//! The end of the second kernel: a query's best candidates become its new beams.

use cubecl::prelude::*;

use super::level::{FAULT, Level, NO_CHILD, Packed, UNITS, score_of};
use crate::{
    index::level::kind::{BRANCH, END_BRANCH, LEAF},
    kernel::plan::{
        FLOOR, NO_SCORE,
        rule::{DOUBT, NONE},
        status,
    },
};

const FAILED: u32 = status::FAILED as u32;
const LIVE: u32 = status::LIVE as u32;
const CHOICE: u32 = status::CHOICE as u32;

/// What only the winners need.
#[derive(CubeLaunch, CubeType)]
pub struct Nodes {
    pub next: Box<[u32]>,
    pub kinds: Packed,
    pub drawn: Box<[f32]>,
    pub found: Box<[f32]>,
    pub first_node: u32,
    /// The columns of `found`.
    pub earlier: u32,
    /// The fields of [`Stop`](crate::kernel::plan::Stop), with 0 hits if there is none.
    pub hits: u32,
    pub hit_scale: f32,
    pub bound_scale: f32,
}

/// See [`Outputs`](crate::kernel::operands::Outputs).
#[derive(CubeLaunch, CubeType)]
pub struct NewBeams {
    pub picked: Box<[u32]>,
    pub nodes: Box<[u32]>,
    pub tokens: Box<[u32]>,
    pub parents: Box<[u32]>,
    pub status: Box<[u32]>,
    pub scores: Box<[f32]>,
    pub keys: Box<[f32]>,
    pub found: Box<[f32]>,
}

/// `order` lists the first `kept` of `costs` and `numbers`, best first.
#[cube]
#[expect(clippy::too_many_arguments, reason = "shared memory cannot be a field of a launch")]
pub fn write(
    level: &Level,
    nodes: &Nodes,
    costs: &[u32],
    numbers: &[u32],
    order: &[u32],
    kept: u32,
    width: u32,
    out: &mut NewBeams,
) {
    // The status bits, the best live cost, and the hits that it cannot beat.
    let tally = Shared::<[Atomic<u32>]>::new_slice(3usize);
    if UNIT_POS < 3 {
        tally[UNIT_POS as usize].store(select(UNIT_POS == 1, NO_CHILD, 0u32));
    }
    sync_cube();
    let query = CUBE_POS_Y;
    let mut failed = false;
    if kept > 0 {
        failed = costs[order[0] as usize] == FAULT;
    }
    let certain = level.rule(query, DOUBT, 0u32) == 0;
    let first_found = query * (nodes.earlier + width);

    for place in range_stepped(UNIT_POS, width, UNITS) {
        let mut row = query * level.beams;
        let mut picked = NONE.runtime();
        let mut live = NONE.runtime();
        let mut token = 0u32;
        let mut rank = NO_SCORE.runtime();
        let mut score = NO_SCORE.runtime();
        let mut hit = NO_SCORE.runtime();
        if place < kept && !failed {
            let winner = order[place as usize] as usize;
            let slot = numbers[winner] % level.slots;
            row += numbers[winner] / level.slots;
            let edge = level.first_edge(level.nodes[row as usize] - level.first_parent) + slot;
            picked = nodes.first_node + edge;
            if level.stride > 0 {
                picked = nodes.next[edge as usize];
            }
            token = level.token(edge, slot);
            rank = score_of(costs[winner]);
            score = rank;
            if level.is_sampling == 1 {
                score = nodes.drawn[(row * level.slots + slot) as usize];
            }
            let kind = nodes.kinds.at(picked - nodes.first_node);
            if kind != LEAF {
                live = picked;
                tally[0].fetch_or(select(
                    kind == BRANCH || kind == END_BRANCH,
                    LIVE | CHOICE,
                    LIVE,
                ));
                tally[1].fetch_min(costs[winner]);
            }
            if kind == LEAF || (kind > LEAF && certain) {
                hit = max(rank * nodes.hit_scale, FLOOR);
            }
        }
        let at = (query * width + place) as usize;
        out.picked[at] = picked;
        out.nodes[at] = live;
        out.tokens[at] = token;
        out.parents[at] = row;
        out.scores[at] = score;
        if level.is_sampling == 1 {
            out.keys[at] = rank;
        }
        if nodes.hits > 0 {
            out.found[(first_found + nodes.earlier + place) as usize] = hit;
        }
    }
    sync_cube();

    // Each unit reads back only what it wrote itself.
    if nodes.hits > 0 {
        let best = tally[1].load();
        let bound =
            max(select(best == NO_CHILD, 0.0f32, score_of(best)) * nodes.bound_scale, FLOOR);
        let mut unbeaten = 0u32;
        for i in range_stepped(UNIT_POS, nodes.earlier, UNITS) {
            let hit = nodes.found[(query * nodes.earlier + i) as usize];
            out.found[(first_found + i) as usize] = hit;
            unbeaten += u32::cast_from(hit >= bound);
        }
        for place in range_stepped(UNIT_POS, width, UNITS) {
            let hit = out.found[(first_found + nodes.earlier + place) as usize];
            unbeaten += u32::cast_from(hit >= bound);
        }
        tally[2].fetch_add(unbeaten);
    }
    sync_cube();

    let settled = nodes.hits > 0 && tally[2].load() >= nodes.hits;
    if settled {
        for place in range_stepped(UNIT_POS, width, UNITS) {
            out.nodes[(query * width + place) as usize] = NONE;
        }
    }
    if UNIT_POS == 0 {
        out.status[query as usize] = select(failed, FAILED, select(settled, 0u32, tally[0].load()));
    }
}
