//! The kernel that moves words into and out of a workspace. Burn's own copies compile anew for
//! each alignment, and keep integers and floats apart.

use cubecl::prelude::*;

use super::{level::UNITS, scalars::Transfer};

#[cube(launch, create_dummy_kernel)]
pub fn copy_words(transfer: &Transfer, source: &[u32], target: &mut [u32]) {
    let first = CUBE_POS_X * UNITS + UNIT_POS;
    for i in range_stepped(first, transfer.words, CUBE_COUNT_X * UNITS) {
        let (row, column) = (i / transfer.columns, i % transfer.columns);
        let from = transfer.from + row * transfer.row_stride + column * transfer.column_stride;
        target[(transfer.to + i) as usize] = source[from as usize];
    }
}
