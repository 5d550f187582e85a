//! The first levels of the trie as tables that a token indexes directly.

use super::{IndexError, TransitionMatrix, level::Level};

/// The head of the trie: for each prefix of the first 0 to 3 levels, one validity bit and one next
/// state per token.
///
/// Near the root a node has most of the vocabulary as children, so testing a bit per logit is
/// cheaper than gathering a sparse row.
#[derive(Clone, Debug)]
pub struct DenseMask {
    vocab_size: usize,
    pub(crate) levels: Vec<DenseLevel>,
}

/// A row per prefix that exists, and in it a cell per token. A cell's number is
/// `row * stride + token`.
#[derive(Clone, Debug)]
pub(crate) struct DenseLevel {
    /// The state of the prefix in row 0. Row `r` belongs to state `first_state + r`.
    pub first_state: u32,
    /// `[rows, stride / 32]`: which cells are edges.
    pub bits: Vec<u32>,
    /// `[rows, stride]`: the state that each edge leads to, and 0 elsewhere.
    pub next: Vec<u32>,
}

impl DenseMask {
    /// The most levels that a dense head covers.
    pub const MAX_DEPTH: usize = 3;

    /// The most cells in one level: 2 GiB of states.
    pub(crate) const MAX_CELLS: usize = 1 << 29;

    /// The number of different tokens.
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

    pub(super) fn check_size(
        matrix: &TransitionMatrix,
        vocab_size: usize,
        depth: usize,
    ) -> Result<(), IndexError> {
        for (level, rows) in matrix.levels.iter().take(depth).map(Level::parents).enumerate() {
            let cells = rows.saturating_mul(Self::stride(vocab_size));
            if cells > Self::MAX_CELLS {
                return Err(IndexError::DenseTooLarge { level, cells });
            }
        }
        Ok(())
    }

    /// The states are the matrix's node numbers.
    pub(super) fn from_matrix(matrix: &TransitionMatrix, vocab_size: usize, depth: usize) -> Self {
        let stride = Self::stride(vocab_size);
        let densify = |level: &Level| {
            let cells = level.parents() * stride;
            let (mut bits, mut next) = (vec![0; cells / 32], vec![0; cells]);
            let (starts, tokens) = (level.starts.view(), level.tokens.view());
            for row in 0..level.parents() {
                for position in starts.range(row as u32) {
                    let cell = row * stride + tokens.get(position) as usize;
                    bits[cell / 32] |= 1 << (cell % 32);
                    next[cell] = level.first_node + position;
                }
            }
            DenseLevel { first_state: level.first_parent(), bits, next }
        };
        Self { vocab_size, levels: matrix.levels[..depth].iter().map(densify).collect() }
    }
}
