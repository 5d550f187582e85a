//! Puts the candidates that a workgroup has kept in order, by a merge sort.

use cubecl::prelude::*;

use super::level::UNITS;

/// The widest beam that shared memory holds.
pub const MAX_WIDTH: usize = 1024;
/// Within a run this long, comparing every pair takes less time than the barriers of merging.
const RUN: u32 = 128;
const PER_THREAD: usize = MAX_WIDTH / UNITS as usize;

/// A candidate's key is its cost and then its number, which applies the rule for ties.
#[cube]
pub fn precedes(cost: u32, number: u32, other_cost: u32, other_number: u32) -> bool {
    cost < other_cost || (cost == other_cost && number < other_number)
}

/// Makes `order` list the first `kept` of `costs` and `numbers`, best first. `room` is at least
/// `kept`, and is the same in every thread as far as a compiler can tell. It ends with a barrier.
#[cube]
pub fn sort(costs: &[u32], numbers: &[u32], order: &mut [u32], kept: u32, room: u32) {
    for i in range_stepped(UNIT_POS, kept, UNITS) {
        let (cost, number) = (costs[i as usize], numbers[i as usize]);
        let first = i / RUN * RUN;
        let mut place = first;
        for rival in first as usize..min(first + RUN, kept) as usize {
            place += u32::cast_from(precedes(costs[rival], numbers[rival], cost, number));
        }
        order[place as usize] = i;
    }
    sync_cube();

    // A second array would pass WebGPU's 16 KiB, so the entries wait in registers between barriers.
    let mut entries = Array::<u32>::new(PER_THREAD);
    let mut places = Array::<u32>::new(PER_THREAD);
    let mut run = RUN.runtime();
    while run < room {
        #[unroll]
        for turn in 0..PER_THREAD {
            let at = turn as u32 * UNITS + UNIT_POS;
            if at < kept {
                entries[turn] = order[at as usize];
                places[turn] = merged_place(costs, numbers, &*order, kept, run, at);
            }
        }
        sync_cube();
        #[unroll]
        for turn in 0..PER_THREAD {
            if turn as u32 * UNITS + UNIT_POS < kept {
                order[places[turn] as usize] = entries[turn];
            }
        }
        sync_cube();
        run *= 2;
    }
}

/// Where the entry `at` goes when its sorted run is merged with its neighbour.
#[cube]
fn merged_place(
    costs: &[u32],
    numbers: &[u32],
    order: &[u32],
    kept: u32,
    run: u32,
    at: u32,
) -> u32 {
    let own = order[at as usize] as usize;
    let other_start = min(((at / run) ^ 1) * run, kept);
    let mut low = other_start;
    let mut high = min(other_start + run, kept);
    while low < high {
        let middle = (low + high) / 2;
        let rival = order[middle as usize] as usize;
        if precedes(costs[rival], numbers[rival], costs[own], numbers[own]) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    at / (2 * run) * (2 * run) + at % run + (low - other_start)
}
