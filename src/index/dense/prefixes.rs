//! A [`DenseMask`] as a map from prefixes to states.

use std::fmt;

use super::{DenseLevel, DenseMask};
use crate::{
    Error,
    catalog::{MAX_VOCAB_SIZE, PackedMask},
    error::within,
};

impl DenseMask {
    /// Creates an empty mask for prefixes of `depth` tokens, each below `vocab_size`.
    pub fn new(vocab_size: usize, depth: usize) -> Result<Self, Error> {
        within("the vocabulary size", vocab_size, 1, MAX_VOCAB_SIZE)?;
        within("the dense depth", depth, 0, Self::MAX_DEPTH)?;
        let stride = Self::stride(vocab_size);
        let levels = (0..depth).map(|level| DenseLevel::empty(usize::from(level == 0), stride));
        Ok(Self { vocab_size, levels: levels.collect() })
    }

    /// Creates a mask from prefixes and their states. If a prefix appears twice, the later state
    /// wins.
    pub fn from_prefixes(
        vocab_size: usize,
        depth: usize,
        prefixes: impl IntoIterator<Item = (impl AsRef<[u32]>, u32)>,
    ) -> Result<Self, Error> {
        let (mut mask, mut prefixes) = (Self::new(vocab_size, depth)?, Vec::from_iter(prefixes));
        prefixes.iter().try_for_each(|(prefix, _)| mask.check_prefix(prefix.as_ref()))?;

        // Counting the rows first refuses a mask that is too large before any of it is allocated.
        prefixes.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
        let mut sizes = Vec::new();
        for level in 1..depth {
            let stems = prefixes.iter().filter_map(|(prefix, _)| prefix.as_ref().get(..level));
            let mut last = None;
            let rows = stems.filter(|&stem| last.replace(stem) != Some(stem)).count();
            sizes.push(Self::cells(level, rows, vocab_size)?);
        }
        for (level, cells) in mask.levels.iter_mut().skip(1).zip(sizes) {
            (level.bits, level.next) = (vec![0; cells / 32], vec![0; cells]);
        }
        for (prefix, state) in prefixes {
            mask.insert(prefix.as_ref(), state)?;
        }
        Ok(mask)
    }

    /// Sets the state of a prefix, and returns its previous state. An error changes nothing.
    pub fn insert(&mut self, prefix: &[u32], state: u32) -> Result<Option<u32>, Error> {
        self.check_prefix(prefix)?;
        let (depth, stride) = (self.depth(), Self::stride(self.vocab_size));
        for level in (1..depth).take(prefix.len()) {
            if self.row(&prefix[..level]).is_none() {
                Self::cells(level, self.levels[level].rows + 1, self.vocab_size)?;
            }
        }

        let previous = self.state(prefix);
        let (mut row, mut cell) = (0, 0);
        for (at, &token) in prefix.iter().enumerate() {
            cell = row * stride + token as usize;
            if at + 1 == depth {
                self.levels[at].set(cell, state);
                return Ok(previous);
            }
            let child = self.levels[at].get(cell);
            let child = child.unwrap_or_else(|| self.levels[at + 1].add_row(stride));
            self.levels[at].set(cell, child);
            row = (child - self.levels[at + 1].first_state) as usize;
        }
        self.levels[prefix.len() - 1].short.insert(cell, state);
        Ok(previous)
    }

    /// The state of a prefix that the mask holds.
    pub fn state(&self, prefix: &[u32]) -> Option<u32> {
        let (&last, stem) = prefix.split_last()?;
        let (level, cell) = (self.levels.get(stem.len())?, self.cell(self.row(stem)?, last)?);
        if prefix.len() == self.depth() { level.get(cell) } else { level.short.get(&cell).copied() }
    }

    /// Whether the mask holds exactly this prefix.
    pub fn contains(&self, prefix: &[u32]) -> bool {
        self.state(prefix).is_some()
    }

    /// Whether the mask holds a longer prefix that starts with `partial`.
    pub fn has_extension(&self, partial: &[u32]) -> bool {
        self.row_bits(partial).iter().any(|&word| word != 0)
    }

    /// The tokens that may follow `partial`, with a bit per token of the vocabulary.
    pub fn next_tokens(&self, partial: &[u32]) -> PackedMask {
        let mut words = vec![0; self.vocab_size.div_ceil(64)];
        let bits = self.row_bits(partial);
        bytemuck::cast_slice_mut::<u64, u32>(&mut words)[..bits.len()].copy_from_slice(bits);
        PackedMask::from_words(words, self.vocab_size).expect("no token is past the vocabulary")
    }

    /// The tokens that start a prefix.
    pub fn first_tokens(&self) -> PackedMask {
        self.next_tokens(&[])
    }

    /// The tokens that may follow the token `first`.
    pub fn second_tokens(&self, first: u32) -> PackedMask {
        self.next_tokens(&[first])
    }

    /// The number of prefixes.
    pub fn len(&self) -> usize {
        let short: usize = self.levels.iter().map(|level| level.short.len()).sum();
        short + self.levels.last().map_or(0, |last| count_ones(&last.bits))
    }

    /// Whether there are no prefixes.
    pub fn is_empty(&self) -> bool {
        !self.has_extension(&[])
    }

    /// The number of tokens that start a prefix.
    pub fn first_token_count(&self) -> usize {
        count_ones(self.row_bits(&[]))
    }

    /// Each prefix with its state, in sorted order.
    pub fn iter(&self) -> impl Iterator<Item = (Vec<u32>, u32)> {
        let mut pending = vec![Vec::new()];
        let paths = std::iter::from_fn(move || {
            let (path, before) = (pending.pop()?, pending.len());
            if self.has_extension(&path) {
                let tokens = self.next_tokens(&path);
                pending.extend(tokens.ones().map(|token| [&path[..], &[token as u32]].concat()));
                pending[before..].reverse();
            }
            Some(path)
        });
        paths.filter_map(|path| self.state(&path).map(|state| (path, state)))
    }

    /// Returns a mask of the prefixes in either mask. For a prefix in both, the state in `self`
    /// wins.
    pub fn union(&self, other: &Self) -> Result<Self, Error> {
        self.check_shape(other)?;
        Self::from_prefixes(self.vocab_size, self.depth(), other.iter().chain(self.iter()))
    }

    /// Returns a mask of the prefixes that are in both masks, with their states from `self`.
    pub fn intersection(&self, other: &Self) -> Result<Self, Error> {
        self.check_shape(other)?;
        let shared = self.iter().filter(|(prefix, _)| other.contains(prefix));
        Self::from_prefixes(self.vocab_size, self.depth(), shared)
    }

    fn cell(&self, row: usize, token: u32) -> Option<usize> {
        let stride = Self::stride(self.vocab_size);
        ((token as usize) < self.vocab_size).then(|| row * stride + token as usize)
    }

    /// The row of level `partial.len()` that holds what may follow `partial`.
    fn row(&self, partial: &[u32]) -> Option<usize> {
        let levels = self.levels.get(..=partial.len())?;
        levels.windows(2).zip(partial).try_fold(0, |row, (pair, &token)| {
            Some((pair[0].get(self.cell(row, token)?)? - pair[1].first_state) as usize)
        })
    }

    fn row_bits(&self, partial: &[u32]) -> &[u32] {
        let words = Self::stride(self.vocab_size) / 32;
        self.row(partial)
            .map_or(&[], |row| &self.levels[partial.len()].bits[row * words..][..words])
    }

    fn check_prefix(&self, prefix: &[u32]) -> Result<(), Error> {
        let (vocab_size, depth) = self.shape();
        let in_vocab = prefix.iter().all(|&token| (token as usize) < vocab_size);
        if (1..=depth).contains(&prefix.len()) && in_vocab {
            return Ok(());
        }
        let message =
            format!("expected a prefix of 1 to {depth} tokens below {vocab_size}, got {prefix:?}");
        Err(Error::input(message))
    }

    fn shape(&self) -> (usize, usize) {
        (self.vocab_size, self.depth())
    }

    fn check_shape(&self, other: &Self) -> Result<(), Error> {
        let (expected, got) = (self.shape(), other.shape());
        if expected == got {
            Ok(())
        } else {
            Err(Error::mismatch(format!(
                "expected a mask with the vocabulary size and depth {expected:?}, got {got:?}"
            )))
        }
    }
}

fn count_ones(words: &[u32]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

/// Masks are equal if they have one shape and the same prefixes and states, however they were made.
impl PartialEq for DenseMask {
    fn eq(&self, other: &Self) -> bool {
        self.shape() == other.shape() && self.iter().eq(other.iter())
    }
}

impl Eq for DenseMask {}

impl fmt::Display for DenseMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ((vocab_size, depth), firsts) = (self.shape(), self.first_token_count());
        write!(f, "DenseMask(vocabulary {vocab_size}, depth {depth}, ")?;
        write!(f, "prefixes {}, first tokens {firsts})", self.len())
    }
}

impl fmt::Debug for DenseMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
