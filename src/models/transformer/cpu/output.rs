//! The output layer, its log-sum-exp and the gather of the children, in one pass.
//!
//! Logits exist for a chunk of the vocabulary at a time, in a buffer that stays in the cache.

use std::ops::Range;

use burn::tensor::Tensor;

use super::{
    layer::Layer,
    matmul::{Block, PANEL, Row, Write, threads_for, turns_of},
};
use crate::{
    Scoring,
    kernel::{
        log_probs::{LogSumExp, among_themselves, normalised},
        simd::dispatch,
        team,
    },
    models::{host::Host, transformer::layers::Linear},
    search::{Children, Expansion, Prefix},
};

/// The panels of a chunk.
const CHUNK: usize = 16;

/// The children of `prefixes`, which have a row of `hidden` each.
pub(crate) fn children(
    output: &Linear,
    hidden: &Tensor<2>,
    call: &Expansion,
    prefixes: &[Prefix],
) -> Vec<Children> {
    let layer = Layer::of(output);
    let tokens: Vec<Vec<_>> = prefixes.iter().map(|it| call.children(it).collect()).collect();
    let log_probs = log_probs(&layer, &Host::take(hidden.clone()), &tokens, call.scoring());
    log_probs.into_iter().map(Children::new).collect()
}

/// What [`crate::kernel::log_probs::read`] gives for each row's `tokens`.
fn log_probs(layer: &Layer, hidden: &Host, tokens: &[Vec<u32>], scoring: Scoring) -> Vec<Vec<f32>> {
    let (input, panels) = (layer.input(hidden, None), layer.weights.outputs.div_ceil(PANEL));
    let pass = Pass { layer, rows: &input.rows(), cells: Cells::new(tokens, panels) };
    let threads = threads_for(tokens.len(), layer.weights.inputs, panels);
    let turns = turns_of(panels.div_ceil(CHUNK), threads);
    let found = team::map(turns.len(), threads, |turn| {
        let own = turns[turn].start * CHUNK..panels.min(turns[turn].end * CHUNK);
        match scoring {
            Scoring::Full => pass.whole_rows(own),
            Scoring::Allowed => pass.wanted_only(own),
        }
    });

    let logits: Vec<_> = found.iter().flat_map(|found| &found.logits).copied().collect();
    team::map(tokens.len(), threads, |row| {
        let own = pass.cells.places[row].iter().map(|&place| logits[place as usize]).collect();
        if scoring != Scoring::Full {
            return among_themselves(own);
        }
        let chunks = found.iter().flat_map(|found| found.log_sums.chunks(tokens.len()));
        let log_sums: Vec<_> = chunks.map(|chunk| chunk[row]).collect();
        normalised(own, dispatch(LogSumExp(&log_sums)))
    })
}

/// The logits that are wanted, by panel and then by row.
struct Cells {
    all: Vec<Cell>,
    /// Where each panel's begin, and the last one's end.
    starts: Vec<usize>,
    /// The place in `all` of each token of each row.
    places: Vec<Vec<u32>>,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    row: u32,
    token: u32,
}

impl Cells {
    fn new(tokens: &[Vec<u32>], panels: usize) -> Self {
        let mut starts = vec![0; panels + 1];
        tokens.iter().flatten().for_each(|&token| starts[token as usize / PANEL + 1] += 1);
        for panel in 0..panels {
            starts[panel + 1] += starts[panel];
        }
        let (mut all, mut next) = (vec![Cell::default(); starts[panels]], starts.clone());
        let mut places = Vec::with_capacity(tokens.len());
        for (row, tokens) in (0..).zip(tokens) {
            let mut own = Vec::with_capacity(tokens.len());
            for &token in tokens {
                let place = &mut next[token as usize / PANEL];
                all[*place] = Cell { row, token };
                own.push(*place as u32);
                *place += 1;
            }
            places.push(own);
        }
        Self { all, starts, places }
    }

    fn of(&self, panels: Range<usize>) -> &[Cell] {
        &self.all[self.starts[panels.start]..self.starts[panels.end]]
    }
}

struct Pass<'a> {
    layer: &'a Layer<'a>,
    rows: &'a [Row<'a>],
    cells: Cells,
}

/// What one turn found in its panels.
#[derive(Default)]
struct Found {
    /// The logits of the panels' cells.
    logits: Vec<f32>,
    /// For each chunk, the log-sum-exp of every row. It is NaN if a logit is NaN or +inf.
    log_sums: Vec<f32>,
}

impl Pass<'_> {
    fn whole_rows(&self, panels: Range<usize>) -> Found {
        let (mut found, mut buffer) = (Found::default(), Vec::new());
        for first in panels.clone().step_by(CHUNK) {
            let chunk = first..panels.end.min(first + CHUNK);
            let logits = self.logits(self.rows, chunk.clone(), &mut buffer);
            for row in &logits {
                let sum = dispatch(LogSumExp(row));
                found.log_sums.push(sum.map_or(f32::NAN, |it| it.shift + it.log_sum));
            }
            for cell in self.cells.of(chunk) {
                found.logits.push(logits[cell.row as usize][cell.token as usize - first * PANEL]);
            }
        }
        found
    }

    /// Multiplies each panel by just the rows that want one of its tokens.
    fn wanted_only(&self, panels: Range<usize>) -> Found {
        let (mut found, mut buffer) = (Found::default(), Vec::new());
        for panel in panels {
            let by_row = self.cells.of(panel..panel + 1).chunk_by(|a, b| a.row == b.row);
            let rows: Vec<_> =
                by_row.clone().map(|cells| self.rows[cells[0].row as usize]).collect();
            for (cells, logits) in by_row.zip(self.logits(&rows, panel..panel + 1, &mut buffer)) {
                found.logits.extend(cells.iter().map(|cell| logits[cell.token as usize % PANEL]));
            }
        }
        found
    }

    fn logits<'b>(
        &self,
        rows: &'b [Row],
        panels: Range<usize>,
        buffer: &'b mut Vec<f32>,
    ) -> Vec<&'b mut [f32]> {
        let width = self.layer.weights.outputs.min(panels.end * PANEL) - panels.start * PANEL;
        buffer.resize(rows.len() * width, 0.0);
        let results = buffer.chunks_mut(width).collect();
        let mut block = Block { rows, first_panel: panels.start, results };
        self.layer.multiply(&mut block, Write::Store);
        block.results
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{
        Backend,
        device::Kernel,
        kernel::log_probs::{Wanted, read},
        models::{
            tensors::floats,
            transformer::{
                cpu::{
                    Cpu,
                    matmul::{Arena, Format, Packed},
                },
                matrix::Matrix,
                tensor::Operations,
            },
        },
    };

    #[test]
    fn every_chunk_counts_as_it_does_in_a_row_of_logits() {
        let (mut rng, device) = (StdRng::seed_from_u64(1), Backend::Flex.device().unwrap());
        let (rows, width, vocab) = (9, 12, 5 * CHUNK * PANEL + 21);
        let mut draw = |count| Vec::from_iter((0..count).map(|_| rng.random_range(-3.0..3.0)));
        let (mut bias, mut hidden) = (draw(vocab), draw(rows * width));
        // A whole chunk that is ruled out, a row far from the others, and one that fails.
        bias[CHUNK * PANEL..2 * CHUNK * PANEL].fill(f32::NEG_INFINITY);
        (hidden[width], hidden[2 * width]) = (60.0, f32::NAN);
        let weight = draw(vocab * width);
        let packed = Packed::new(&weight, width, Format::exact_for(&weight), &mut Arena::default());
        let output = Linear {
            name: String::new(),
            weight: Matrix::Packed(packed.into(), device.clone()),
            bias: Some(floats(bias, [vocab], &device)),
        };
        let hidden = floats(hidden, [rows, width], &device);
        // In no order, as with a table of tokens.
        let tokens_of =
            |row| (0..1 + row * row * 9).map(move |at| (vocab - 1 - at * 37 % vocab) as u32);
        let tokens: Vec<Vec<_>> = (0..rows).map(|row| tokens_of(row).collect()).collect();
        let wanted: Vec<_> =
            (0..rows).map(|row| Wanted { row, columns: tokens[row].clone() }).collect();

        for scoring in [Scoring::Full, Scoring::Allowed] {
            let [logits] = Cpu::linears([&output], hidden.clone().into());
            let expected = read(Kernel::Cpu, logits, &wanted, scoring == Scoring::Full).unwrap();
            let (layer, hidden) = (Layer::of(&output), Host::take(hidden.clone()));
            let got = log_probs(&layer, &hidden, &tokens, scoring);
            assert!(got.iter().map(Vec::len).eq(tokens.iter().map(Vec::len)));
            assert!(got[2].iter().all(|value| value.is_nan()));
            for (got, expected) in got.concat().into_iter().zip(expected.concat()) {
                let is_same = got.total_cmp(&expected).is_eq() || (got - expected).abs() < 1e-4;
                assert!(is_same, "{scoring:?}: {got}, expected {expected}");
            }
        }
    }
}
