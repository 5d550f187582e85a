//! The rows of `x`, in the form that the weights need.

use std::borrow::Cow;

use bytemuck::cast_slice_mut;

use super::{Packed, quantise, zeroed};
use crate::{kernel::team, pages};

/// Preparing one activation, in multiplications.
const COST: usize = 8;

/// A row of `x`.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    /// Each is a float, or for weights in integers the bits of four bytes.
    pub(super) words: &'a [f32],
    pub(super) rounding: Rounding,
}

#[cfg(feature = "train")]
impl<'a> Row<'a> {
    /// For weights that are not in integers.
    pub fn of_floats(words: &'a [f32]) -> Self {
        Self { words, rounding: Rounding::default() }
    }
}

/// What turns a row's sums in integers into its results.
#[derive(Clone, Copy, Default)]
pub(super) struct Rounding {
    pub scale: f32,
    pub shift: f32,
}

/// It suits any weights with the inputs and the format of those that it was made for, unless they
/// are balanced.
pub(crate) struct Input<'a> {
    words: Cow<'a, [f32]>,
    words_per_row: usize,
    roundings: Vec<Rounding>,
}

impl<'a> Input<'a> {
    pub fn new(x: &'a [f32], weights: &Packed) -> Self {
        if weights.format.is_int8() {
            return Self::mapped(x, weights, |row, copy| copy.copy_from_slice(row));
        }
        let roundings = vec![Rounding::default(); x.len() / weights.inputs];
        Self { words: x.into(), words_per_row: weights.inputs, roundings }
    }

    /// Makes an input by applying `map` to each row. A result is rounded, if need be, while it is
    /// still in the CPU's cache.
    pub fn mapped(x: &[f32], weights: &Packed, map: impl Fn(&[f32], &mut [f32]) + Sync) -> Self {
        let (width, is_int8) = (weights.inputs, weights.format.is_int8());
        let bytes = if is_int8 { quantise::padded(width) } else { 0 };
        let (rows, length) = (x.len() / width, if is_int8 { bytes / 4 } else { width });
        let mut words = pages::with_capacity(rows * length);
        let mut roundings = vec![Rounding::default(); rows];

        let threads = team::threads_for(x.len() * COST);
        let height = rows.div_ceil(threads).max(1);
        let unset = words.spare_capacity_mut()[..rows * length].chunks_mut(height * length);
        let turns = x.chunks(height * width).zip(unset).zip(roundings.chunks_mut(height));
        team::run_all(turns.collect(), threads, |((x, unset), roundings)| {
            let mut floats = vec![0.0; bytes];
            let rows = x.chunks(width).zip(unset.chunks_mut(length));
            for ((row, unset), rounding) in rows.zip(roundings) {
                let words = zeroed(unset);
                if !is_int8 {
                    map(row, words);
                    continue;
                }
                map(row, &mut floats[..width]);
                floats[width..].fill(0.0);
                if let Some(balance) = &weights.balance {
                    rounding.shift = balance.apply_to_activations(&mut floats);
                }
                rounding.scale = quantise::activations(&mut floats, cast_slice_mut(words));
            }
        });
        // SAFETY: the turns cover every row, and `zeroed` has set each of them.
        unsafe { words.set_len(rows * length) };
        Self { words: words.into(), words_per_row: length, roundings }
    }

    pub fn rows(&self) -> Vec<Row<'_>> {
        let rows = self.words.chunks(self.words_per_row).zip(&self.roundings);
        rows.map(|(words, &rounding)| Row { words, rounding }).collect()
    }
}
