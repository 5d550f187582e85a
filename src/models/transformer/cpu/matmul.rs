//! `x * transpose(weights)` for few rows and large weights, which is nearly all of a model's work.
//!
//! A general matmul first copies the weights into panels, and for a few dozen rows that takes as
//! long as the arithmetic. Here the vectors run across the rows of `x`, so only `x` is copied, and
//! each weight is read once, where it lies.

use pulp::{Arch, Simd, WithSimd};

use super::run_all;

/// The outputs of one tile. With two vectors of rows, its sums fill 12 of AVX2's 16 registers.
pub(super) const OUTPUTS: usize = 6;
/// The outputs of one thread's turn: a whole number of tiles, and of cache lines in the result.
const TURN: usize = 48;
/// The floats of `x` that a pass over the weights works on, so that they stay in the L2 cache.
const BLOCK: usize = 1 << 16;
/// Transposing one float, in multiplications.
const TRANSPOSE_COST: usize = 16;

/// One layer to multiply by.
pub(super) struct Product<'a> {
    pub weights: &'a [f32],
    pub bias: Option<&'a [f32]>,
    /// Where the result for each row of `x` goes.
    pub results: Vec<&'a mut [f32]>,
}

/// Rows of `x` and of all the weights are `width` long.
pub(super) fn multiply(x: &[f32], width: usize, products: &mut [Product]) {
    let arch = Arch::new();
    let lanes = arch.dispatch(Lanes);
    let block_rows = (BLOCK / width).max(1).next_multiple_of(2 * lanes);
    let weights: usize = products.iter().map(|product| product.weights.len()).sum();
    for (block, x) in x.chunks(block_rows * width).enumerate() {
        let rows = x.len() / width;
        let mut panels = vec![Vec::new(); rows.div_ceil(2 * lanes)];
        let parts = panels.iter_mut().zip(x.chunks(2 * lanes * width)).collect();
        run_all(parts, x.len() * TRANSPOSE_COST, |(panel, x)| *panel = transpose(x, width, lanes));

        let mut turns = Vec::new();
        for product in products.iter_mut() {
            let results = &mut product.results[block * block_rows..][..rows];
            let mut parts: Vec<_> = results.iter_mut().map(|row| row.chunks_mut(TURN)).collect();
            for (turn, weights) in product.weights.chunks(TURN * width).enumerate() {
                let mut results = Vec::with_capacity(rows);
                results.extend(parts.iter_mut().filter_map(Iterator::next));
                let bias = product.bias.map(|bias| &bias[turn * TURN..]);
                turns.push(Turn { panels: &panels, weights, bias, width, results });
            }
        }
        run_all(turns, rows.next_multiple_of(lanes) * weights, |turn| arch.dispatch(turn));
    }
}

/// `[rows, width]` to `[width, rows]`, with zeros up to a whole number of vectors.
fn transpose(x: &[f32], width: usize, lanes: usize) -> Vec<Line> {
    let rows = (x.len() / width).next_multiple_of(lanes);
    let mut lines = bytemuck::zeroed_vec((rows * width).div_ceil(16));
    let panel: &mut [f32] = bytemuck::cast_slice_mut(&mut lines);
    for (row, values) in x.chunks(width).enumerate() {
        panel.chunks_exact_mut(rows).zip(values).for_each(|(column, &value)| column[row] = value);
    }
    lines
}

/// A cache line, so that no vector straddles two.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([f32; 16]);

struct Lanes;

impl WithSimd for Lanes {
    type Output = usize;

    fn with_simd<S: Simd>(self, _: S) -> usize {
        S::F32_LANES
    }
}

struct Turn<'a> {
    panels: &'a [Vec<Line>],
    weights: &'a [f32],
    /// From the first output of `weights` on.
    bias: Option<&'a [f32]>,
    width: usize,
    /// For each row, the part of its result that `weights` give.
    results: Vec<&'a mut [f32]>,
}

impl WithSimd for Turn<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (width, outputs) = (self.width, self.weights.len() / self.width);
        // A panel at a time, so that it stays in the nearest cache while the weights pass by.
        for (panel, results) in self.panels.iter().zip(self.results.chunks_mut(2 * S::F32_LANES)) {
            let panel = bytemuck::cast_slice(panel);
            for first in (0..outputs).step_by(OUTPUTS) {
                // A tile at the edge repeats its last output, and does not store the repeats.
                let weights = std::array::from_fn(|output| {
                    &self.weights[(first + output).min(outputs - 1) * width..][..width]
                });
                if results.len() > S::F32_LANES {
                    tile::<S, 2>(simd, panel, weights, results, first);
                } else {
                    tile::<S, 1>(simd, panel, weights, results, first);
                }
            }
        }
        if let Some(bias) = self.bias {
            for result in self.results {
                result.iter_mut().zip(bias).for_each(|(value, bias)| *value += bias);
            }
        }
    }
}

#[inline(always)]
fn tile<S: Simd, const VECTORS: usize>(
    simd: S,
    panel: &[S::f32s],
    weights: [&[f32]; OUTPUTS],
    results: &mut [&mut [f32]],
    first: usize,
) {
    // A copy, because indexing the sums themselves would keep them in memory during their loop.
    let done = std::hint::black_box(dot_tile(simd, panel.as_chunks::<VECTORS>().0, weights));
    let done: &[f32] = bytemuck::cast_slice(done.as_flattened());
    for (row, result) in results.iter_mut().enumerate() {
        for (output, value) in result[first..].iter_mut().take(OUTPUTS).enumerate() {
            *value = done[output * VECTORS * S::F32_LANES + row];
        }
    }
}

/// The dot product of each of `weights` with each lane of `columns`.
#[inline(always)]
pub(super) fn dot_tile<S: Simd, const VECTORS: usize>(
    simd: S,
    columns: &[[S::f32s; VECTORS]],
    weights: [&[f32]; OUTPUTS],
) -> [[S::f32s; VECTORS]; OUTPUTS] {
    let [a, b, c, d, e, f] = weights;
    let mut sums = [[simd.splat_f32s(0.0); VECTORS]; OUTPUTS];
    let inputs = columns.iter().zip(a).zip(b).zip(c).zip(d).zip(e).zip(f);
    for ((((((column, a), b), c), d), e), f) in inputs {
        for (sums, &weight) in sums.iter_mut().zip([a, b, c, d, e, f]) {
            let weight = simd.splat_f32s(weight);
            for (sum, &x) in sums.iter_mut().zip(column) {
                *sum = simd.mul_add_e_f32s(weight, x, *sum);
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small integers, so that every sum is exact in any order.
    #[test]
    fn every_edge_of_a_tile_a_turn_and_a_block_is_exact() {
        let numbers = |count: usize, step| -> Vec<f32> {
            (0..count).map(|i| (i * step % 23) as f32 - 11.0).collect()
        };
        let small = (1..=35).map(|rows| [rows, 1 + rows % 7, 1 + rows * 5 % 103]);
        for [rows, width, outputs] in small.chain([[70, BLOCK / 32 + 1, 7]]) {
            let (x, weights) = (numbers(rows * width, 7), numbers(outputs * width, 5));
            let bias = numbers(outputs, 3);
            let [mut plain, mut biased] = [(); 2].map(|()| vec![f32::NAN; rows * outputs]);
            let mut products =
                [(None, &mut plain), (Some(&bias[..]), &mut biased)].map(|(bias, got)| Product {
                    weights: &weights,
                    bias,
                    results: got.chunks_mut(outputs).collect(),
                });
            multiply(&x, width, &mut products);

            for (at, (plain, biased)) in plain.into_iter().zip(biased).enumerate() {
                let (row, output) = (&x[at / outputs * width..][..width], at % outputs);
                let dot: f32 = row.iter().zip(&weights[output * width..]).map(|(a, b)| a * b).sum();
                assert_eq!(
                    [plain, biased],
                    [dot, dot + bias[output]],
                    "{rows} x {width} x {outputs}"
                );
            }
        }
    }
}
