//! The end of the second kernel: a query's best candidates become its new beams.

use cubecl::prelude::*;

use super::{
    level::{FAULT, Level, Packed, UNITS, score_of},
    select::MAX_WIDTH,
};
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
/// The rounds of a binary search through the widest beam, and its first step.
const ROUNDS: usize = MAX_WIDTH.ilog2() as usize + 1;
const FIRST_STEP: u32 = MAX_WIDTH as u32;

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
    let flags = Shared::<[Atomic<u32>]>::new_slice(1usize);
    // For each round of the search below, the hits that its beam cannot beat.
    let unbeaten = Shared::<[Atomic<u32>]>::new_slice(ROUNDS);
    if UNIT_POS == 0 {
        flags[0].store(0u32);
    }
    if (UNIT_POS as usize) < ROUNDS {
        unbeaten[UNIT_POS as usize].store(0u32);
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
            if level.has_keys == 1 {
                score = nodes.drawn[(row * level.slots + slot) as usize];
            }
            let kind = nodes.kinds.at(picked - nodes.first_node);
            if kind != LEAF {
                live = picked;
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
        if level.has_keys == 1 {
            out.keys[at] = rank;
        }
        if nodes.hits > 0 {
            out.found[(first_found + nodes.earlier + place) as usize] = hit;
        }
    }

    // The beams are in order, so those with hope come first: a binary search counts them. Each unit
    // reads back only what it wrote itself.
    let winners = select(failed, 0u32, min(kept, width));
    let mut hopeful = winners;
    if nodes.hits > 0 {
        for i in range_stepped(UNIT_POS, nodes.earlier, UNITS) {
            out.found[(first_found + i) as usize] =
                nodes.found[(query * nodes.earlier + i) as usize];
        }
        hopeful = 0;
        for round in 0..ROUNDS {
            let more = hopeful + (FIRST_STEP >> round as u32);
            if more <= winners {
                let rank = score_of(costs[order[(more - 1) as usize] as usize]);
                let bound = max(rank * nodes.bound_scale, FLOOR);
                let mut count = 0u32;
                for i in range_stepped(UNIT_POS, nodes.earlier, UNITS) {
                    count += u32::cast_from(out.found[(first_found + i) as usize] >= bound);
                }
                for place in range_stepped(UNIT_POS, width, UNITS) {
                    let hit = out.found[(first_found + nodes.earlier + place) as usize];
                    count += u32::cast_from(hit >= bound);
                }
                unbeaten[round].fetch_add(count);
            }
            sync_cube();
            if more <= winners && unbeaten[round].load() < nodes.hits {
                hopeful = more;
            }
        }
    }

    for place in range_stepped(UNIT_POS, width, UNITS) {
        let at = (query * width + place) as usize;
        let node = out.nodes[at];
        if place >= hopeful {
            out.nodes[at] = NONE;
        } else if node != NONE {
            let kind = nodes.kinds.at(node - nodes.first_node);
            flags[0].fetch_or(select(kind == BRANCH || kind == END_BRANCH, LIVE | CHOICE, LIVE));
        }
    }
    sync_cube();
    if UNIT_POS == 0 {
        out.status[query as usize] = select(failed, FAILED, flags[0].load());
    }
}
