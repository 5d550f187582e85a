//! The matmul. Only frozen weights come packed, so any other right operand is packed for the call.

use std::{borrow::Cow, ops::Range};

use super::CpuKernels;
use crate::models::transformer::{
    cpu::{
        elementwise::by_rows,
        matmul::{Arena, Format, Packed, Row, Write, update_rows},
    },
    training::kernels::{Layout, Product, Source},
};

/// A long sum is taken in runs of so many terms, so that the rows of a pass stay in the cache.
const RUN: usize = 1024;
/// A transposition reads so many values of a row at once, which is a cache line.
const LINE: usize = 16;

pub(super) fn multiply(product: Product<CpuKernels>, output: &mut [f32]) {
    let Product { rows, columns, terms, left: (left, of_left), right: (right, of_right), .. } =
        product;
    let is_packed = matches!(right, Source::Frozen(_)) && !of_right.is_transposed;
    let length = if is_packed { terms } else { terms.div_ceil(terms.div_ceil(RUN)) };
    for first in (0..terms).step_by(length) {
        let run = first..terms.min(first + length);
        let packed = match right {
            Source::Frozen(matrix) if is_packed => &**matrix,
            Source::Frozen(matrix) => &matrix.transpose(run.clone()),
            Source::Buffer(values) if of_right.is_transposed => {
                &Packed::transposed(&block(values, of_right, run.clone(), 0..columns), columns)
            }
            Source::Buffer(values) => {
                let values = block(values, of_right, 0..columns, run.clone());
                &Packed::new(&values, run.len(), Format::F32, &mut Arena::default())
            }
        };
        let turned;
        let left: Vec<_> = if of_left.is_transposed {
            turned = transposed(
                &left[of_left.first + first * of_left.stride..],
                of_left.stride,
                run.len(),
                rows,
            );
            turned.chunks(run.len()).map(Row::of_floats).collect()
        } else {
            let whole = left[of_left.first..].chunks(of_left.stride);
            whole.map(|row| Row::of_floats(&row[run.clone()])).collect()
        };
        let results = output[product.output.first..].chunks_mut(product.output.stride);
        let write = if product.accumulates || first > 0 { Write::Add } else { Write::Store };
        update_rows(&left, results.map(|row| &mut row[..columns]).collect(), |block| {
            packed.multiply(block, None, write);
        });
    }
}

/// Some columns of some stored rows, with no gap between the rows.
fn block(
    values: &[f32],
    layout: Layout,
    rows: Range<usize>,
    columns: Range<usize>,
) -> Cow<'_, [f32]> {
    let values = &values[layout.first + rows.start * layout.stride..];
    if columns.len() == layout.stride {
        return values[..rows.len() * layout.stride].into();
    }
    let parts = values.chunks(layout.stride).take(rows.len()).map(|row| &row[columns.clone()]);
    Vec::from_iter(parts).concat().into()
}

/// `[columns, rows]`, from the start of rows that are `stride` apart.
fn transposed(values: &[f32], stride: usize, rows: usize, columns: usize) -> Vec<f32> {
    let mut result = vec![0.0; rows * columns];
    by_rows(&mut result, rows, |first, result| {
        for (lines, first) in result.chunks_mut(LINE * rows).zip((first..).step_by(LINE)) {
            for row in 0..rows {
                for (line, &value) in
                    lines.chunks_exact_mut(rows).zip(&values[row * stride + first..])
                {
                    line[row] = value;
                }
            }
        }
    });
    result
}
