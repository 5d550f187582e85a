//! The first levels of the trie as tables that a token indexes directly.

mod prefixes;

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::{TransitionMatrix, level::Level};
use crate::{Error, pages};

/// The first 0 to 3 levels of the trie as dense tables, called the dense head. For each prefix and
/// token, it has one validity bit and one next state.
///
/// Near the root a node has most of the vocabulary as children, so testing a bit per logit is
/// cheaper than gathering a sparse row.
///
/// A mask holds prefixes of [`depth`](Self::depth) tokens, each with a state. It also holds shorter
/// ones, for IDs that end within the head. [`Index::dense_mask`](super::Index::dense_mask) gives an
/// index's mask, and one can be made from prefixes as well.
#[derive(Clone)]
pub struct DenseMask {
    vocab_size: usize,
    pub(crate) levels: Vec<DenseLevel>,
}

/// A row per prefix that exists, and in it a cell per token. A cell's number is
/// `row * stride + token`.
#[derive(Clone)]
pub(crate) struct DenseLevel {
    /// The state of the prefix in row 0. Row `r` belongs to state `first_state + r`.
    first_state: u32,
    /// The rows in use. A mask that is being filled may have room for more.
    rows: usize,
    /// `[rows, stride / 32]`: which cells are edges.
    pub bits: Vec<u32>,
    /// `[rows, stride]`: the state that each edge leads to, and 0 elsewhere.
    pub next: Vec<u32>,
    /// Above the last level: the state of each cell at which a short prefix ends.
    short: BTreeMap<usize, u32>,
}

impl DenseLevel {
    fn empty(rows: usize, stride: usize) -> Self {
        let (bits, next) = (vec![0; rows * stride / 32], pages::zeros(rows * stride));
        Self { first_state: 0, rows, bits, next, short: BTreeMap::new() }
    }

    fn get(&self, cell: usize) -> Option<u32> {
        (self.bits[cell / 32] >> (cell % 32) & 1 == 1).then(|| self.next[cell])
    }

    #[inline]
    fn set(&mut self, cell: usize, state: u32) {
        self.bits[cell / 32] |= 1 << (cell % 32);
        self.next[cell] = state;
    }

    /// Returns the new row's state.
    fn add_row(&mut self, stride: usize) -> u32 {
        self.rows += 1;
        let cells = self.next.len().max(self.rows * stride);
        self.bits.resize(cells / 32, 0);
        self.next.resize(cells, 0);
        self.first_state + self.rows as u32 - 1
    }
}

impl DenseMask {
    /// The most levels that a dense head covers.
    pub const MAX_DEPTH: usize = 3;

    /// The most cells in one level: 2 GiB of states.
    pub(crate) const MAX_CELLS: usize = 1 << 29;

    /// The vocabulary size.
    pub fn vocab_size(&self) -> usize {
        self.vocab_size
    }

    /// The number of levels covered.
    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    /// Cells in a row: the vocabulary, padded so that each row of bits starts a word.
    pub(crate) fn stride(vocab_size: usize) -> usize {
        vocab_size.next_multiple_of(32)
    }

    pub(crate) fn level_bytes(rows: usize, vocab_size: usize) -> usize {
        let cells = rows.saturating_mul(Self::stride(vocab_size));
        cells.saturating_mul(size_of::<u32>()).saturating_add(cells / 8)
    }

    /// The cells of a level with so many rows, if they are within the limit.
    fn cells(level: usize, rows: usize, vocab_size: usize) -> Result<usize, Error> {
        match rows.saturating_mul(Self::stride(vocab_size)) {
            cells @ ..=Self::MAX_CELLS => Ok(cells),
            cells => Err(Error::limit(format!(
                "dense level {level} needs {cells} cells and the limit is {}: use a dense depth \
                 of at most {level}",
                DenseMask::MAX_CELLS
            ))),
        }
    }

    pub(super) fn check_size(
        matrix: &TransitionMatrix,
        vocab_size: usize,
        depth: usize,
    ) -> Result<(), Error> {
        let mut levels = matrix.levels.iter().take(depth).enumerate();
        levels.try_for_each(|(at, level)| Self::cells(at, level.parents(), vocab_size).map(drop))
    }

    /// Builds the mask of a trie's first `depth` levels. The states are the matrix's node numbers.
    pub(super) fn from_matrix(matrix: &TransitionMatrix, vocab_size: usize, depth: usize) -> Self {
        let stride = Self::stride(vocab_size);
        let densify = |(at, level): (usize, &Level)| {
            let mut dense = DenseLevel::empty(level.parents(), stride);
            dense.first_state = level.first_parent();
            let (starts, tokens) = (level.starts.view(), level.tokens.view());
            let rows =
                dense.bits.par_chunks_mut(stride / 32).zip(dense.next.par_chunks_mut(stride));
            rows.enumerate().for_each(|(row, (bits, next))| {
                for position in starts.range(row as u32) {
                    let token = tokens.get(position) as usize;
                    bits[token / 32] |= 1 << (token % 32);
                    next[token] = level.first_node + position;
                }
            });
            if at + 1 < depth && !level.item_range().is_empty() {
                let items = level.item_starts.view();
                let ends_id = |&position: &u32| !items.range(position).is_empty();
                let short = (0..level.len() as u32).filter(ends_id).map(|position| {
                    let row = level.parent_of(position) as usize;
                    (row * stride + tokens.get(position) as usize, level.first_node + position)
                });
                dense.short = short.collect();
            }
            dense
        };
        let levels = matrix.levels[..depth].iter().enumerate().map(densify).collect();
        Self { vocab_size, levels }
    }
}
