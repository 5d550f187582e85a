//! The second kernel of a step: the exact best of a query's candidates, by radix selection.
//!
//! Each pass counts one byte of the candidates' keys in a histogram, and narrows down the byte of
//! the last key to keep. Where a query has many candidates, a first launch keeps the best of each
//! chunk, a workgroup to each, and a second selects among those.

use cubecl::prelude::*;

use super::{
    level::{Level, NO_CHILD, UNITS, workgroup},
    scalars::{Selection, Step},
    sort::{MAX_WIDTH, precedes, sort},
    structs::Load,
    winners,
};

/// So few candidates are sorted sooner than they are narrowed down.
const SORTED_AT_ONCE: u32 = 96;
/// The histogram is summed in groups of this many bins.
const GROUP: u32 = UNITS.isqrt();

#[derive(CubeType)]
struct Key {
    cost: u32,
    number: u32,
}

/// The candidates of one workgroup.
#[derive(CubeType)]
struct Chunk {
    /// Where its query's begin among those of the batch.
    first: u32,
    start: u32,
    end: u32,
    reads_pairs: bool,
}

/// Workgroup `(query, chunk)` selects in its chunk. A query's only one writes the new beams.
#[cube(launch, create_dummy_kernel)]
pub fn select_beams(
    selection: &Selection,
    work: &mut [u32],
    level: &Level,
    kinds: &[u32],
    outbox: &mut [u32],
) {
    let loaded = Step::load(&*work, selection.step);
    let step = &loaded;
    let reads_pairs = selection.reads_pairs == 1;
    let chunks = select(reads_pairs, u32::cast_from(step.chunks > 1), step.chunks);
    if workgroup() >= step.batch * chunks {
        terminate!();
    }
    let query = workgroup() / chunks;
    let candidates = select(reads_pairs, step.chunks * step.width, step.beams * step.slots);
    let start = workgroup() % chunks * step.chunk;
    let end = select(reads_pairs, candidates, min(start + step.chunk, candidates));
    let chunk = Chunk { first: query * candidates, start, end, reads_pairs };
    let is_last = chunks == 1;
    let room = select(is_last, max(step.width, SORTED_AT_ONCE), step.width);

    let mut costs = Shared::<[u32]>::new_slice(MAX_WIDTH);
    let mut numbers = Shared::<[u32]>::new_slice(MAX_WIDTH);
    let counter = Shared::<[Atomic<u32>]>::new_slice(1usize);
    if UNIT_POS == 0 {
        counter[0].store(0u32);
    }
    let limit = last_key(step, &chunk, &*work, room);
    sync_cube();
    for at in range_stepped(start + UNIT_POS, end, UNITS) {
        let key = candidate(step, &chunk, &*work, at);
        if key.cost != NO_CHILD && !precedes(limit.cost, limit.number, key.cost, key.number) {
            let place = counter[0].fetch_add(1u32) as usize;
            costs[place] = key.cost;
            numbers[place] = key.number;
        }
    }
    sync_cube();
    let kept = counter[0].load();

    if is_last {
        let mut order = Shared::<[u32]>::new_slice(MAX_WIDTH);
        sort(&costs, &numbers, &mut order, kept, room);
        winners::write(
            selection.step,
            query,
            work,
            level,
            kinds,
            outbox,
            &costs,
            &numbers,
            &order,
            kept,
        );
    } else {
        let first = workgroup() * step.width;
        for i in range_stepped(UNIT_POS, step.width, UNITS) {
            let at = (step.at.pairs + 2 * (first + i)) as usize;
            work[at] = select(i < kept, costs[i as usize], NO_CHILD);
            work[at + 1] = numbers[i as usize];
        }
    }
}

#[cube]
fn candidate(step: &Step, chunk: &Chunk, work: &[u32], at: u32) -> Key {
    let place = chunk.first + at;
    let mut cost = 0u32;
    let mut number = at;
    if chunk.reads_pairs {
        cost += work[(step.at.pairs + 2 * place) as usize];
        number = work[(step.at.pairs + 2 * place + 1) as usize];
    } else {
        cost += work[(step.at.costs + place) as usize];
    }
    Key { cost, number }
}

/// A key that the best `width` candidates, and at most `room` in all, do not come after.
#[cube]
fn last_key(step: &Step, chunk: &Chunk, work: &[u32], room: u32) -> Key {
    let (start, end) = (chunk.start, chunk.end);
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
            let key = candidate(step, chunk, work, at);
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
        if before < step.width && (through >= step.width || UNIT_POS == UNITS - 1) {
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
