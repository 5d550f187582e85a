//! The end of the second kernel: a query's best candidates become its new beams.

use cubecl::prelude::*;

use super::{
    level::{FAULT, Level, UNITS, first_edge, rule_of, score_of, token_of, unpack},
    scalars::Step,
    sort::MAX_WIDTH,
    structs::Load,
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

/// `order` lists the first `kept` of `costs` and `numbers`, best first. Each part loads the step
/// anew, since all of its fields at once would not fit the registers.
#[cube]
#[expect(clippy::too_many_arguments, reason = "shared memory cannot be a field of a launch")]
pub fn write(
    step_at: u32,
    query: u32,
    work: &mut [u32],
    level: &Level,
    kinds: &[u32],
    outbox: &mut [u32],
    costs: &[u32],
    numbers: &[u32],
    order: &[u32],
    kept: u32,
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
    let width = Step::load(&*work, step_at).width;
    let mut failed = false;
    if kept > 0 {
        failed = costs[order[0] as usize] == FAULT;
    }

    for place in range_stepped(UNIT_POS, width, UNITS) {
        let step = Step::load(&*work, step_at);
        let certain = rule_of(&step, &*work, query, DOUBT, 0u32) == 0;
        let mut row = query * step.beams;
        let mut picked = NONE.runtime();
        let mut token = 0u32;
        let mut rank = NO_SCORE.runtime();
        let mut score = NO_SCORE.runtime();
        let mut hit = NO_SCORE.runtime();
        if place < kept && !failed {
            let winner = order[place as usize] as usize;
            let slot = numbers[winner] % step.slots;
            row += numbers[winner] / step.slots;
            let parent = work[(step.before.nodes + row) as usize] - step.first_parent;
            let edge = first_edge(&step, level, parent) + slot;
            picked = step.first_node + edge;
            if step.stride > 0 {
                picked = level.edges[edge as usize];
            }
            token = token_of(&step, level, &*work, edge, slot);
            rank = score_of(costs[winner]);
            score = rank;
            if step.has_keys == 1 {
                score = f32::reinterpret(work[(step.at.drawn + row * step.slots + slot) as usize]);
            }
            let kind = unpack(kinds, &step.kinds, picked - step.first_node);
            if kind == LEAF || (kind > LEAF && certain) {
                hit = max(rank * f32::reinterpret(step.hit_scale), FLOOR);
            }
        }
        let step = Step::load(&*work, step_at);
        let at = query * width + place;
        work[(step.after.picked + at) as usize] = picked;
        work[(step.after.tokens + at) as usize] = token;
        work[(step.after.parents + at) as usize] = row;
        work[(step.after.scores + at) as usize] = u32::reinterpret(score);
        work[(step.after.keys + at) as usize] = u32::reinterpret(rank);
        outbox[(step.outbox.tokens + at) as usize] = token;
        outbox[(step.outbox.parents + at) as usize] = row;
        if step.hits > 0 {
            let place = step.at.found + query + (step.earlier + place) * step.batch;
            work[place as usize] = u32::reinterpret(hit);
        }
    }

    // The beams are in order, so those with hope come first: a binary search counts them. Of what
    // this launch wrote to the workspace, each thread reads back only its own.
    let step = Step::load(&*work, step_at);
    let old_hits = step.at.found + query;
    let new_hits = old_hits + step.earlier * step.batch;
    let winners = select(failed, 0u32, min(kept, width));
    let mut hopeful = winners;
    if step.hits > 0 {
        hopeful = 0;
        for round in 0..ROUNDS {
            let more = hopeful + (FIRST_STEP >> round as u32);
            if more <= winners {
                let rank = score_of(costs[order[(more - 1) as usize] as usize]);
                let bound = max(rank * f32::reinterpret(step.bound_scale), FLOOR);
                let old = count_at_least(&*work, old_hits, step.earlier, step.batch, bound);
                let new = count_at_least(&*work, new_hits, width, step.batch, bound);
                unbeaten[round].fetch_add(old + new);
            }
            sync_cube();
            if more <= winners && unbeaten[round].load() < step.hits {
                hopeful = more;
            }
        }
    }

    let step = Step::load(&*work, step_at);
    for place in range_stepped(UNIT_POS, width, UNITS) {
        let at = query * width + place;
        let mut node = NONE.runtime();
        if place < hopeful {
            let picked = work[(step.after.picked + at) as usize];
            let kind = unpack(kinds, &step.kinds, picked - step.first_node);
            if kind != LEAF {
                node = picked;
                let has_choice = kind == BRANCH || kind == END_BRANCH;
                flags[0].fetch_or(select(has_choice, LIVE | CHOICE, LIVE));
            }
        }
        work[(step.after.nodes + at) as usize] = node;
        outbox[(step.outbox.nodes + at) as usize] = node;
    }
    sync_cube();
    if UNIT_POS == 0 {
        let status = select(failed, FAILED, flags[0].load());
        work[(step.after.status + query) as usize] = status;
        outbox[(step.outbox.status + query) as usize] = status;
    }
}

/// How many of this thread's share of `hits`, which lie `stride` apart, reach `bound`.
#[cube]
fn count_at_least(work: &[u32], first: u32, hits: u32, stride: u32, bound: f32) -> u32 {
    let mut count = 0u32;
    for i in range_stepped(UNIT_POS, hits, UNITS) {
        count += u32::cast_from(f32::reinterpret(work[(first + i * stride) as usize]) >= bound);
    }
    count
}
