//! `x * transpose(weights)`, which is nearly all of a model's work.
//!
//! A general matmul copies the weights into panels at every call, and for a few rows that takes
//! longer than the arithmetic. Here they are [`Packed`] once, when they are read. A thread then
//! reads its panels straight through, and multiplies each by all the rows while it is in the cache.
//! A sum adds its terms in the inputs' order, so a row's result does not depend on the other rows.

mod arena;
mod balance;
mod hadamard;
mod input;
mod packed;
mod quantise;
mod tile;
mod turns;
mod vectors;

use std::mem::MaybeUninit;

pub(crate) use arena::Arena;
#[cfg(feature = "flex")]
pub(crate) use input::Input;
pub(crate) use input::Row;
pub(crate) use packed::{Format, Packed};
use turns::Turn;
pub(super) use turns::threads_for;
#[cfg(feature = "flex")]
pub(super) use turns::turns_of;

use crate::{kernel::team, pages};

/// The outputs of a panel.
pub(super) const PANEL: usize = 16;

/// How a sum goes into its place in the result.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Write {
    Store,
    Add,
    Multiply,
}

/// A part of a matmul: some rows, and their results from one panel on.
pub(crate) struct Block<'a> {
    pub rows: &'a [Row<'a>],
    pub first_panel: usize,
    /// One for each row, all of one length.
    pub results: Vec<&'a mut [f32]>,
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
    update_rows(rows, result.chunks_mut(result.len() / rows.len()).collect(), work);
}

/// Does what `update` does, for a result whose rows may lie anywhere.
pub(super) fn update_rows(rows: &[Row], result: Vec<&mut [f32]>, work: impl Fn(&mut Block) + Sync) {
    in_blocks(rows, vec![result], |cells| cells, |_, block| work(block));
}

/// Cuts `results`, which each have a row for each of `rows`, into blocks and shares those out.
fn in_blocks<T: Send>(
    rows: &[Row],
    mut results: Vec<Vec<&mut [T]>>,
    prepare: fn(&mut [T]) -> &mut [f32],
    work: impl Fn(usize, &mut Block) + Sync,
) {
    let Some(width) = rows.first().map(|row| row.words.len()) else { return };
    let panels: Vec<_> = results.iter().map(|result| result[0].len().div_ceil(PANEL)).collect();
    let threads = threads_for(rows.len(), width, panels.iter().sum());

    let mut shares: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
    for Turn { thread, rows: own, result, panels } in turns::plan(rows.len(), &panels, threads) {
        // A row's turns come in order, so each takes the start of what is left.
        let rest = &mut results[result][own.clone()];
        let columns = (panels.len() * PANEL).min(rest[0].len());
        let cells: Vec<_> =
            rest.iter_mut().filter_map(|row| row.split_off_mut(..columns)).collect();
        shares[thread].push((result, &rows[own], panels.start, cells));
    }
    team::run_shares(shares, |(number, rows, first_panel, cells)| {
        let results = cells.into_iter().map(prepare).collect();
        work(number, &mut Block { rows, first_panel, results });
    });
}

#[cfg(all(test, feature = "flex"))]
mod tests;
