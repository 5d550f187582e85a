//! The second kernel: the exact best of a query's candidates, by radix selection.
//!
//! A candidate's key is its cost and then its number, which applies the rule for ties. Each pass
//! counts one byte of the keys in a histogram, and narrows down the byte of the last key to keep.
//! Where a query has many candidates, a first launch keeps the best of each chunk, a cube to each,
//! and a second selects among those.

use cubecl::prelude::*;

use super::{
    level::{Level, NO_CHILD, UNITS},
    winners::{self, NewBeams, Nodes},
};

/// The widest beam that shared memory holds.
pub const MAX_WIDTH: usize = 1024;
/// So few candidates are sorted sooner than they are narrowed down.
const SORTED_AT_ONCE: u32 = 96;
/// The histogram is summed in groups of this many bins.
const GROUP: u32 = UNITS.isqrt();

#[derive(CubeLaunch, CubeType)]
pub struct Selection {
    /// `[batch, candidates]`.
    pub costs: Box<[u32]>,
    /// Candidates per query in this launch.
    pub candidates: u32,
    /// Candidates per cube.
    pub chunk: u32,
    pub width: u32,
    /// 1 if the candidates are the pairs that an earlier launch kept.
    pub reads_pairs: u32,
    /// 1 if the launch has one cube per query, which writes the new beams.
    pub is_last: u32,
}

#[derive(CubeType)]
struct Key {
    cost: u32,
    number: u32,
}

/// `pairs` is `[batch, chunks, width, 2]`: the cost and number of each chunk's best.
#[cube(launch, create_dummy_kernel)]
pub fn select_beams(
    level: &Level,
    selection: &Selection,
    nodes: &Nodes,
    pairs: &mut [u32],
    out: &mut NewBeams,
) {
    let start = CUBE_POS_X * selection.chunk;
    let end = min(start + selection.chunk, selection.candidates);
    let width = selection.width;
    let room = select(selection.is_last == 1, max(width, SORTED_AT_ONCE), width);

    let mut costs = Shared::<[u32]>::new_slice(MAX_WIDTH);
    let mut numbers = Shared::<[u32]>::new_slice(MAX_WIDTH);
    let counter = Shared::<[Atomic<u32>]>::new_slice(1usize);
    if UNIT_POS == 0 {
        counter[0].store(0u32);
    }
    let limit = last_key(selection, &*pairs, start, end, room);
    sync_cube();
    for at in range_stepped(start + UNIT_POS, end, UNITS) {
        let key = candidate(selection, &*pairs, at);
        if key.cost != NO_CHILD && !precedes(limit.cost, limit.number, key.cost, key.number) {
            let place = counter[0].fetch_add(1u32) as usize;
            costs[place] = key.cost;
            numbers[place] = key.number;
        }
    }
    sync_cube();
    let kept = counter[0].load();

    if selection.is_last == 1 {
        let mut order = Shared::<[u32]>::new_slice(MAX_WIDTH);
        for i in range_stepped(UNIT_POS, kept, UNITS) {
            let (cost, number) = (costs[i as usize], numbers[i as usize]);
            let mut place = 0u32;
            for rival in 0..kept as usize {
                place += u32::cast_from(precedes(costs[rival], numbers[rival], cost, number));
            }
            order[place as usize] = i;
        }
        winners::write(level, nodes, &costs, &numbers, &order, kept, width, out);
    } else {
        let first = (CUBE_POS_Y * CUBE_COUNT_X + CUBE_POS_X) * width;
        for i in range_stepped(UNIT_POS, width, UNITS) {
            let at = 2 * (first + i) as usize;
            pairs[at] = select(i < kept, costs[i as usize], NO_CHILD);
            pairs[at + 1] = numbers[i as usize];
        }
    }
}

#[cube]
fn precedes(cost: u32, number: u32, other_cost: u32, other_number: u32) -> bool {
    cost < other_cost || (cost == other_cost && number < other_number)
}

#[cube]
fn candidate(selection: &Selection, pairs: &[u32], at: u32) -> Key {
    let place = (CUBE_POS_Y * selection.candidates + at) as usize;
    let mut cost = 0u32;
    let mut number = at;
    if selection.reads_pairs == 1 {
        cost += pairs[2 * place];
        number = pairs[2 * place + 1];
    } else {
        cost += selection.costs[place];
    }
    Key { cost, number }
}

/// A key that the best `width` candidates, and at most `room` in all, do not come after.
#[cube]
fn last_key(selection: &Selection, pairs: &[u32], start: u32, end: u32, room: u32) -> Key {
    let bins = Shared::<[Atomic<u32>]>::new_slice(UNITS as usize);
    let mut groups = Shared::<[u32]>::new_slice(GROUP as usize);
    // The byte, how many keys come before it, and whether it is the last that is needed.
    let mut verdict = Shared::<[u32]>::new_slice(3usize);

    // The bytes found so far, and a mask of them.
    let mut known = Key { cost: 0u32.runtime(), number: 0u32.runtime() };
    let mut mask = Key { cost: 0u32.runtime(), number: 0u32.runtime() };
    let mut taken = 0u32;
    let mut pass = 0u32;
    let mut done = end - start <= room;
    while !done {
        let shift = 24 - 8 * (pass & 3);
        bins[UNIT_POS as usize].store(0u32);
        sync_cube();
        for at in range_stepped(start + UNIT_POS, end, UNITS) {
            let key = candidate(selection, pairs, at);
            let stray =
                ((key.cost ^ known.cost) & mask.cost) | ((key.number ^ known.number) & mask.number);
            if key.cost != NO_CHILD && stray == 0 {
                let byte = (select(pass < 4, key.cost, key.number) >> shift) & 255;
                bins[byte as usize].fetch_add(1u32);
            }
        }
        sync_cube();
        if UNIT_POS < GROUP {
            let mut sum = 0u32;
            for bin in 0..GROUP {
                sum += bins[(UNIT_POS * GROUP + bin) as usize].load();
            }
            groups[UNIT_POS as usize] = sum;
        }
        sync_cube();
        let mut before = taken;
        let own_group = UNIT_POS / GROUP;
        for group in 0..own_group {
            before += groups[group as usize];
        }
        for bin in own_group * GROUP..UNIT_POS {
            before += bins[bin as usize].load();
        }
        // The last bin answers when there are fewer candidates than beams.
        let through = before + bins[UNIT_POS as usize].load();
        if before < selection.width && (through >= selection.width || UNIT_POS == UNITS - 1) {
            verdict[0] = UNIT_POS;
            verdict[1] = before;
            verdict[2] = u32::cast_from(through <= room);
        }
        done = workgroup_uniform_load(&verdict[2]) == 1;
        taken = verdict[1];
        if pass < 4 {
            known.cost |= verdict[0] << shift;
            mask.cost |= 255u32 << shift;
        } else {
            known.number |= verdict[0] << shift;
            mask.number |= 255u32 << shift;
        }
        pass += 1;
    }
    Key { cost: known.cost | !mask.cost, number: known.number | !mask.number }
}
