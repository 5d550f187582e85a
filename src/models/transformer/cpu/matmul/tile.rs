//! The inner loops: a few rows times one panel, with every sum in a register.

use bytemuck::{Zeroable, cast, cast_ref};
use half::{bf16, f16};

use super::{
    PANEL, Row, Write,
    input::Rounding,
    quantise::{Head, Int8Line},
    vectors::{Kernel, Vectors},
};
use crate::prefetch::{CACHE_LINE, prefetch_past};

/// What a panel has for one input, or in integers for eight: a weight for each of its outputs.
pub(super) trait Line: Sized {
    /// The most rows of a tile.
    fn most_rows<V: Vectors>() -> usize;

    /// The sums of `rows` with `panel`. Each line asks for the memory at the next of `ahead`.
    fn sums<V: Vectors, const ROWS: usize>(
        vectors: V,
        rows: &[Row; ROWS],
        panel: &[Self],
        ahead: Ahead,
    ) -> [[f32; PANEL]; ROWS];
}

pub(super) trait FloatLine {
    fn widen<V: Vectors>(&self, vectors: V) -> V::Floats;
}

impl FloatLine for [f32; PANEL] {
    #[inline(always)]
    fn widen<V: Vectors>(&self, _: V) -> V::Floats {
        cast(*self)
    }
}

impl FloatLine for [f16; PANEL] {
    #[inline(always)]
    fn widen<V: Vectors>(&self, vectors: V) -> V::Floats {
        vectors.widen_f16(self)
    }
}

impl FloatLine for [[bf16; 2]; PANEL / 2] {
    #[inline(always)]
    fn widen<V: Vectors>(&self, vectors: V) -> V::Floats {
        vectors.widen_bf16(self)
    }
}

impl<L: FloatLine> Line for L {
    #[inline(always)]
    fn most_rows<V: Vectors>() -> usize {
        V::ROWS
    }

    #[inline(always)]
    fn sums<V: Vectors, const ROWS: usize>(
        vectors: V,
        rows: &[Row; ROWS],
        panel: &[Self],
        mut ahead: Ahead,
    ) -> [[f32; PANEL]; ROWS] {
        let mut inputs = [&[][..]; ROWS];
        for row in 0..ROWS {
            inputs[row] = &rows[row].words[..panel.len()];
        }
        let mut sums = [V::Floats::zeroed(); ROWS];
        for at in 0..panel.len() {
            ahead.fetch(panel);
            let weights = panel[at].widen(vectors);
            for row in 0..ROWS {
                sums[row] = vectors.mul_add(inputs[row][at], weights, sums[row]);
            }
        }
        let mut results = [[0.0; PANEL]; ROWS];
        for row in 0..ROWS {
            results[row] = cast(sums[row]);
        }
        results
    }
}

impl Line for Int8Line {
    #[inline(always)]
    fn most_rows<V: Vectors>() -> usize {
        V::INT_ROWS
    }

    #[inline(always)]
    fn sums<V: Vectors, const ROWS: usize>(
        vectors: V,
        rows: &[Row; ROWS],
        panel: &[Self],
        mut ahead: Ahead,
    ) -> [[f32; PANEL]; ROWS] {
        let (head, lines): (&Head, _) = (cast_ref(&panel[0]), &panel[1..]);
        let mut inputs = [&[][..]; ROWS];
        for row in 0..ROWS {
            inputs[row] = &rows[row].words.as_chunks::<2>().0[..lines.len()];
        }
        let mut start = [0; PANEL];
        for (start, total) in start.iter_mut().zip(head.totals) {
            *start = -V::EXCESS * total;
        }
        let mut sums: [V::Ints; ROWS] = [cast(start); ROWS];
        ahead.fetch(panel);
        for at in 0..lines.len() {
            ahead.fetch(panel);
            for row in 0..ROWS {
                sums[row] = vectors.dot_add(cast_ref(&inputs[row][at]), &lines[at], sums[row]);
            }
        }
        let mut results = [[0.0; PANEL]; ROWS];
        for row in 0..ROWS {
            let Rounding { scale, shift } = rows[row].rounding;
            let sums = vectors.scaled(sums[row], &head.scales);
            results[row] = cast(vectors.mul_add(scale, sums, cast([shift; PANEL])));
        }
        results
    }
}

/// A tile's share of fetching the next panel. Memory is then read at an even pace, beside the
/// arithmetic, and not all by the first tile.
#[derive(Clone, Copy)]
pub(super) struct Ahead {
    /// Both are in bytes. The first counts from the start of this panel.
    next: usize,
    step: usize,
}

impl Ahead {
    #[inline(always)]
    fn fetch<L>(&mut self, panel: &[L]) {
        prefetch_past(&panel[0], self.next);
        if size_of::<L>() > CACHE_LINE {
            prefetch_past(&panel[0], self.next + CACHE_LINE);
        }
        self.next += self.step;
    }
}

/// Some rows times some panels.
pub(super) struct Tiles<'a, 'r, L> {
    /// From the first of those panels on.
    pub lines: &'a [L],
    pub lines_per_panel: usize,
    /// The bias, from the first of those panels on.
    pub bias: Option<&'a [f32]>,
    pub rows: &'a [Row<'a>],
    /// One for each row, all of one length.
    pub results: &'a mut [&'r mut [f32]],
    pub write: Write,
}

impl<L: Line> Kernel for Tiles<'_, '_, L> {
    #[inline(always)]
    fn run(self, vectors: impl Vectors) {
        self.multiply(vectors);
    }
}

impl<L: Line> Tiles<'_, '_, L> {
    #[inline(always)]
    fn multiply<V: Vectors>(mut self, vectors: V) {
        let Some(outputs) = self.results.first().map(|row| row.len()) else { return };
        let most_rows = L::most_rows::<V>();
        let tiles = self.rows.len().div_ceil(most_rows);
        // Tiles of even height, since one of a row or two would wait for its own sums.
        let (height, taller) = (self.rows.len() / tiles, self.rows.len() % tiles);
        let bytes = self.lines_per_panel * size_of::<L>();
        let step = size_of::<L>().div_ceil(tiles);
        for panel in 0..outputs.div_ceil(PANEL) {
            let mut first = 0;
            for tile in 0..tiles {
                let share = (tile * step * self.lines_per_panel).min(bytes);
                let ahead =
                    Ahead { next: bytes + share, step: if share < bytes { step } else { 0 } };
                let rows = height + usize::from(tile < taller);
                match rows {
                    1 => self.tile::<V, 1>(vectors, panel, first, ahead),
                    2 => self.tile::<V, 2>(vectors, panel, first, ahead),
                    3 if most_rows >= 3 => self.tile::<V, 3>(vectors, panel, first, ahead),
                    4 if most_rows >= 4 => self.tile::<V, 4>(vectors, panel, first, ahead),
                    5 if most_rows >= 5 => self.tile::<V, 5>(vectors, panel, first, ahead),
                    6 if most_rows >= 6 => self.tile::<V, 6>(vectors, panel, first, ahead),
                    7 if most_rows >= 7 => self.tile::<V, 7>(vectors, panel, first, ahead),
                    8 if most_rows >= 8 => self.tile::<V, 8>(vectors, panel, first, ahead),
                    _ => unreachable!("no instruction set has tiles of {rows} rows"),
                }
                first += rows;
            }
        }
    }

    #[inline(always)]
    fn tile<V: Vectors, const ROWS: usize>(
        &mut self,
        vectors: V,
        panel: usize,
        first_row: usize,
        ahead: Ahead,
    ) {
        let rows = self.rows[first_row..].first_chunk::<ROWS>().expect("a tile is within the rows");
        let lines = &self.lines[panel * self.lines_per_panel..][..self.lines_per_panel];
        let sums = L::sums(vectors, rows, lines, ahead);

        let bias = self.bias.map_or([0.0; PANEL], |bias| padded(&bias[panel * PANEL..]));
        for (sums, result) in sums.iter().zip(&mut self.results[first_row..]) {
            let result = &mut result[panel * PANEL..];
            if let Some(whole) = result.first_chunk_mut() {
                self.write.apply(whole, sums, &bias);
            } else {
                let mut whole = padded(result);
                self.write.apply(&mut whole, sums, &bias);
                result.copy_from_slice(&whole[..result.len()]);
            }
        }
    }
}

impl Write {
    #[inline(always)]
    fn apply(self, results: &mut [f32; PANEL], sums: &[f32; PANEL], bias: &[f32; PANEL]) {
        let mut values = [0.0; PANEL];
        for lane in 0..PANEL {
            values[lane] = sums[lane] + bias[lane];
        }
        match self {
            Self::Store => {}
            Self::Add => (0..PANEL).for_each(|lane| values[lane] += results[lane]),
            Self::Multiply => (0..PANEL).for_each(|lane| values[lane] *= results[lane]),
        }
        *results = values;
    }
}

/// The first of `values`, and zeros after them if they are too few.
#[inline(always)]
fn padded(values: &[f32]) -> [f32; PANEL] {
    if let Some(whole) = values.first_chunk() {
        return *whole;
    }
    let mut whole = [0.0; PANEL];
    whole[..values.len()].copy_from_slice(values);
    whole
}
