//! Which column of the network's tables each code has.
//!
//! Usually a code is its own column. Where most codes below the largest are unused, the columns are
//! the used codes in order, so that a model's cost follows those.

use std::sync::Arc;

use crate::Index;

/// Tables of this many columns cost little, used or not.
const SMALL: usize = 256;

#[derive(Clone, Debug)]
pub(crate) enum Columns {
    /// Every code below this number.
    Dense(usize),
    /// The codes of each level, ascending.
    Used(Arc<[Vec<u32>]>),
}

impl Columns {
    pub fn dense(index: &Index) -> Self {
        Self::Dense(index.vocab_size())
    }

    pub fn used(index: &Index) -> Self {
        let mut levels = Vec::new();
        for level in index.levels() {
            let (mut is_used, tokens) =
                (vec![false; level.max_token as usize + 1], level.tokens.view());
            (0..level.len() as u32).for_each(|at| is_used[tokens.get(at) as usize] = true);
            levels.push((0..=level.max_token).filter(|&code| is_used[code as usize]).collect());
        }
        Self::Used(levels.into())
    }

    #[cfg(feature = "train")]
    pub fn suiting(index: &Index) -> Self {
        let used = Self::used(index);
        if used.are_few_of(index) { used } else { Self::dense(index) }
    }

    /// Whether a row with a place for each code of `index` would be mostly waste.
    pub fn are_few_of(&self, index: &Index) -> bool {
        index.vocab_size() > SMALL.max(2 * self.count())
    }

    /// The columns of the widest level.
    pub fn count(&self) -> usize {
        match self {
            Self::Dense(count) => *count,
            Self::Used(levels) => levels.iter().map(Vec::len).max().unwrap_or(0),
        }
    }

    pub fn of_level(&self, level: usize) -> LevelColumns<'_> {
        match self {
            Self::Dense(count) => LevelColumns::Dense(*count),
            Self::Used(levels) => LevelColumns::Used(levels.get(level).map_or(&[], Vec::as_slice)),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum LevelColumns<'a> {
    Dense(usize),
    Used(&'a [u32]),
}

impl LevelColumns<'_> {
    pub fn count(self) -> usize {
        match self {
            Self::Dense(count) => count,
            Self::Used(codes) => codes.len(),
        }
    }

    /// `None` for a code without one, which a newer index may have.
    #[inline]
    pub fn find(self, code: u32) -> Option<usize> {
        match self {
            Self::Dense(count) => Some(code as usize).filter(|&column| column < count),
            Self::Used(codes) => codes.binary_search(&code).ok(),
        }
    }

    pub fn code(self, column: usize) -> u32 {
        match self {
            Self::Dense(_) => column as u32,
            Self::Used(codes) => codes[column],
        }
    }

    /// The number that a row of these columns has for `code`, or 0.
    #[inline]
    pub fn value(self, row: &[f32], code: u32) -> f32 {
        self.find(code).map_or(0.0, |column| row[column])
    }
}
