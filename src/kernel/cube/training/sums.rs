//! Sums over rows, each in a fixed order.

use cubecl::prelude::*;

use super::elementwise::{load, thread};
use crate::kernel::cube::structs::{Argument, scalars};

scalars! {
    RowSums, RowSumsLaunch {
        lists: u32,
        width: u32,
        /// Of the source.
        format: u32,
        factor: u32,
    }
}

scalars! {
    ColumnSums, ColumnSumsLaunch {
        rows: u32,
        columns: u32,
        /// Each run of so many rows gives one row of the target.
        run: u32,
        accumulates: u32,
    }
}

/// Adds each list of the source's rows to one row of the target, with a thread for each list and
/// column. `lists` has each one's target, then where each starts and the last ends, and then the rows.
#[cube(launch, create_dummy_kernel)]
pub fn sum_rows(it: &RowSums, lists: &[u32], source: &[u32], target: &mut [f32]) {
    let (list, column) = (thread() / it.width, thread() % it.width);
    if list < it.lists {
        let bounds = (it.lists + list) as usize;
        let mut sum = 0.0f32;
        for at in lists[bounds]..lists[bounds + 1] {
            sum += load(source, it.format, lists[at as usize] * it.width + column);
        }
        target[(lists[list as usize] * it.width + column) as usize] +=
            sum * f32::reinterpret(it.factor);
    }
}

/// A thread for each element of the target.
#[cube(launch, create_dummy_kernel)]
pub fn sum_columns(it: &ColumnSums, source: &[f32], target: &mut [f32]) {
    let (first, column) = (thread() / it.columns * it.run, thread() % it.columns);
    if first < it.rows {
        let mut sum = 0.0f32;
        for row in first..min(first + it.run, it.rows) {
            sum += source[(row * it.columns + column) as usize];
        }
        if it.accumulates == 1 {
            sum += target[thread() as usize];
        }
        target[thread() as usize] = sum;
    }
}
