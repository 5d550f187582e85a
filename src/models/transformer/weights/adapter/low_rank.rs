//! Adding the matmul of two thin matrices to a large one, on the host and in place.

use rayon::prelude::*;

/// The columns whose sums stay in registers.
const TILE: usize = 64;
/// The rows of one task.
const ROWS: usize = 32;

/// `values += left right`, for `[rows, rank]` on the left and `[rank, columns]` on the right.
pub(crate) fn add_matmul(values: &mut [f32], left: &[f32], right: &[f32], rank: usize) {
    let columns = right.len() / rank;
    // `[tile, rank]`, with zeros past the last column.
    let mut tiles = vec![[0.0; TILE]; columns.div_ceil(TILE) * rank];
    for (inner, row) in right.chunks_exact(columns).enumerate() {
        for (tile, part) in row.chunks(TILE).enumerate() {
            tiles[tile * rank + inner][..part.len()].copy_from_slice(part);
        }
    }
    let tasks = values.par_chunks_mut(ROWS * columns).zip(left.par_chunks(ROWS * rank));
    tasks.for_each(|(values, left)| {
        // Inlined, so that it is compiled for each set of SIMD instructions.
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || add_rows(values, left, &tiles, rank, columns),
        );
    });
}

#[inline(always)]
fn add_rows(values: &mut [f32], left: &[f32], tiles: &[[f32; TILE]], rank: usize, columns: usize) {
    for (row, factors) in values.chunks_exact_mut(columns).zip(left.chunks_exact(rank)) {
        for (part, tile) in row.chunks_mut(TILE).zip(tiles.chunks_exact(rank)) {
            let mut sums = [0.0; TILE];
            for (factor, terms) in factors.iter().zip(tile) {
                for column in 0..TILE {
                    sums[column] += factor * terms[column];
                }
            }
            for (value, sum) in part.iter_mut().zip(sums) {
                *value += sum;
            }
        }
    }
}

pub(super) fn transpose(values: &[f32], columns: usize) -> Vec<f32> {
    let mut transposed = Vec::with_capacity(values.len());
    for column in 0..columns {
        transposed.extend(values.iter().skip(column).step_by(columns));
    }
    transposed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_and_partial_tiles_and_tasks_add_the_matmul() {
        let (rows, columns, rank) = (2 * ROWS + 3, 2 * TILE + 5, 3);
        let numbers = |count: usize| (0..count).map(|n| (n * n % 11) as f32).collect::<Vec<_>>();
        let (left, right) = (numbers(rows * rank), numbers(rank * columns));
        let mut values = vec![1.0; rows * columns];
        add_matmul(&mut values, &left, &right, rank);
        for (at, value) in values.into_iter().enumerate() {
            let (row, column) = (at / columns, at % columns);
            let terms = (0..rank).map(|k| left[row * rank + k] * right[k * columns + column]);
            assert_eq!(value, 1.0 + terms.sum::<f32>());
        }
    }
}
