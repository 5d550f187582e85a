//! `x * transpose(weights)`, which is nearly all of a model's work.
//!
//! A general matmul copies the weights into panels at every call, and for a few rows that takes
//! longer than the arithmetic. Here they are [`Packed`] once, when they are read. A thread then
//! reads its panels straight through, and multiplies each by all the rows while it is in the cache.
//! A sum adds its terms in the inputs' order, so a row's result does not depend on the other rows.

mod arena;
mod packed;
mod quantise;
mod tile;
mod vectors;

use std::{mem::MaybeUninit, ops::Range};

pub(crate) use arena::Arena;
pub(crate) use packed::{Format, Packed};

use crate::{kernel::team, pages};

/// The outputs of a panel.
pub(super) const PANEL: usize = 16;
/// The bytes of the rows that one pass over the weights works on, so that they stay in the L2 cache.
const ROW_BYTES: usize = 1 << 17;
/// A pass of many fewer rows would wait for its weights.
const PASS_ROWS: usize = 48;
/// Reading a weight from memory takes as long as multiplying it by this many rows.
const MEMORY_ROWS: usize = 4;
/// Rounding one activation, in multiplications.
const ROUNDING_COST: usize = 8;

/// How a sum goes into its place in the result.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Write {
    Store,
    Add,
    Multiply,
}

/// A row of `x`.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    floats: &'a [f32],
    /// For weights in integers: the row in integers, and what to multiply those by.
    pairs: &'a [[i16; 2]],
    scale: f32,
}

/// A part of a matmul: some rows, and their results from one panel on.
pub(crate) struct Block<'a> {
    pub rows: &'a [Row<'a>],
    pub first_panel: usize,
    /// One for each row, all of one length.
    pub results: Vec<&'a mut [f32]>,
}

/// `x`, in the form that some weights need.
pub(super) struct Input<'a> {
    floats: &'a [f32],
    width: usize,
    pairs: Vec<[i16; 2]>,
    scales: Vec<f32>,
}

impl<'a> Input<'a> {
    pub fn new(floats: &'a [f32], width: usize, in_integers: bool) -> Self {
        let rows = if in_integers { floats.len() / width } else { 0 };
        let (mut pairs, mut scales) = (vec![[0; 2]; rows * width.div_ceil(2)], vec![0.0; rows]);
        let mut each: Vec<_> = floats
            .chunks(width)
            .zip(pairs.chunks_mut(width.div_ceil(2)))
            .zip(&mut scales)
            .collect();
        let threads = team::threads_for(rows * width * ROUNDING_COST);
        let tasks = each.chunks_mut(rows.div_ceil(threads).max(1)).collect();
        team::run_all(tasks, threads, |rows| {
            for ((row, pairs), scale) in rows {
                **scale = quantise::activations(row, pairs.as_flattened_mut());
            }
        });
        Self { floats, width, pairs, scales }
    }

    pub fn rows(&self) -> Vec<Row<'_>> {
        let (mut pairs, mut scales) =
            (self.pairs.chunks(self.width.div_ceil(2)), self.scales.iter());
        let row = |floats| Row {
            floats,
            pairs: pairs.next().unwrap_or_default(),
            scale: scales.next().copied().unwrap_or(1.0),
        };
        self.floats.chunks(self.width).map(row).collect()
    }
}

/// Matmuls of the same `rows`, whose results are `widths` wide. `work` gets a result's number and a
/// block of it, which starts as zeros.
pub(super) fn products<const N: usize>(
    rows: &[Row],
    widths: [usize; N],
    work: impl Fn(usize, &mut Block) + Sync,
) -> [Vec<f32>; N] {
    let mut results = widths.map(|width| pages::with_capacity(rows.len() * width));
    let mut unset = Vec::new();
    for (result, width) in results.iter_mut().zip(widths) {
        unset.push(result.spare_capacity_mut()[..rows.len() * width].chunks_mut(width).collect());
    }
    // Each thread zeroes its own blocks, which also brings them into its cache.
    in_blocks(rows, unset, zeroed, work);
    for (result, width) in results.iter_mut().zip(widths) {
        // SAFETY: the blocks cover every row of every result, and `zeroed` has set each of them.
        unsafe { result.set_len(rows.len() * width) };
    }
    results
}

fn zeroed(cells: &mut [MaybeUninit<f32>]) -> &mut [f32] {
    cells.fill(MaybeUninit::new(0.0));
    // SAFETY: all have just been set.
    unsafe { cells.assume_init_mut() }
}

/// A matmul of at least one row, into a `result` that has values already.
pub(super) fn update(rows: &[Row], result: &mut [f32], work: impl Fn(&mut Block) + Sync) {
    let result = result.chunks_mut(result.len() / rows.len()).collect();
    in_blocks(rows, vec![result], |cells| cells, |_, block| work(block));
}

/// Cuts `results`, which each have a row for each of `rows`, into blocks and shares those out.
fn in_blocks<T: Send>(
    rows: &[Row],
    results: Vec<Vec<&mut [T]>>,
    prepare: fn(&mut [T]) -> &mut [f32],
    work: impl Fn(usize, &mut Block) + Sync,
) {
    let Some(width) = rows.first().map(|row| row.floats.len()) else { return };
    let panels: Vec<_> = results.iter().map(|result| result[0].len().div_ceil(PANEL)).collect();
    let all_panels: usize = panels.iter().sum();
    let threads = threads_for(rows.len(), width, all_panels);
    let passes = (rows.len() * width * size_of::<f32>()).div_ceil(ROW_BYTES);
    // With few panels, more passes give every thread enough turns.
    let passes = passes.max(4 * threads / all_panels).min(rows.len().div_ceil(PASS_ROWS));
    let height = rows.len().div_ceil(passes);

    let mut results: Vec<_> = results.into_iter().map(Vec::into_iter).collect();
    let (mut turns, mut left) = (Vec::new(), rows.len().div_ceil(height) * all_panels);
    for rows in rows.chunks(height) {
        for (number, result) in results.iter_mut().enumerate() {
            let mut rest: Vec<_> = result.take(rows.len()).collect();
            left -= panels[number];
            for turn in turns_of(panels[number], left, threads) {
                let count = (turn.len() * PANEL).min(rest[0].len());
                let cells: Vec<_> =
                    rest.iter_mut().filter_map(|row| row.split_off_mut(..count)).collect();
                turns.push((number, rows, turn.start, cells));
            }
        }
    }
    team::run_all(turns, threads, |(number, rows, first_panel, cells)| {
        let results = cells.into_iter().map(prepare).collect();
        work(number, &mut Block { rows, first_panel, results });
    });
}

pub(super) fn threads_for(rows: usize, inputs: usize, panels: usize) -> usize {
    team::threads_for((rows + MEMORY_ROWS) * inputs * panels * PANEL)
}

/// Cuts `units` of work, which `later` ones will follow, into turns. Long turns come first, since
/// memory is read fastest straight on, and short ones last, so that the threads end together.
pub(super) fn turns_of(units: usize, later: usize, threads: usize) -> Vec<Range<usize>> {
    let (mut turns, mut start) = (Vec::new(), 0);
    while start < units {
        let share = (units - start + later).div_ceil(2 * threads - 1);
        turns.push(start..units.min(start + share));
        start += share;
    }
    turns
}

#[cfg(test)]
mod tests;
