//! The tokens of every item, end to end.

use rayon::prelude::*;

use super::{CatalogError, MAX_ID_LENGTH, MAX_ITEMS, MAX_VOCAB_SIZE};

/// At least one ID, each within the limits.
#[derive(Clone, PartialEq)]
pub(crate) struct Ids {
    tokens: Vec<u32>,
    /// Where each ID starts, then the end. Empty while all IDs have one length.
    offsets: Vec<usize>,
    len: usize,
    max_token: u32,
    min_length: usize,
    max_length: usize,
}

impl Ids {
    pub(super) fn from_flat(tokens: Vec<u32>, length: usize) -> Result<Self, CatalogError> {
        if tokens.is_empty() {
            return Err(CatalogError::Empty);
        }
        check_length(0, length)?;
        if !tokens.len().is_multiple_of(length) {
            return Err(CatalogError::UnevenTokens { tokens: tokens.len(), length });
        }
        let len = tokens.len() / length;
        if len > MAX_ITEMS {
            return Err(CatalogError::TooManyItems);
        }
        let max_token = tokens.par_chunks(1 << 16).map(largest).max().unwrap_or(0);
        if max_token as usize >= MAX_VOCAB_SIZE {
            tokens.chunks(length).enumerate().try_for_each(|(item, id)| check_tokens(item, id))?;
        }
        let offsets = Vec::new();
        Ok(Self { tokens, offsets, len, max_token, min_length: length, max_length: length })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Panics unless `item < len()`.
    #[inline]
    pub(crate) fn get(&self, item: usize) -> &[u32] {
        if self.offsets.is_empty() {
            &self.tokens[item * self.max_length..][..self.max_length]
        } else {
            &self.tokens[self.offsets[item]..self.offsets[item + 1]]
        }
    }

    pub(crate) fn max_token(&self) -> u32 {
        self.max_token
    }

    pub(crate) fn min_length(&self) -> usize {
        self.min_length
    }

    pub(crate) fn max_length(&self) -> usize {
        self.max_length
    }
}

impl std::fmt::Debug for Ids {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} IDs of {} to {} tokens", self.len, self.min_length(), self.max_length())
    }
}

pub(super) struct IdsBuilder(Ids);

impl Default for IdsBuilder {
    fn default() -> Self {
        let (tokens, offsets) = (Vec::new(), Vec::new());
        Self(Ids { tokens, offsets, len: 0, max_token: 0, min_length: usize::MAX, max_length: 0 })
    }
}

impl IdsBuilder {
    pub(super) fn push(&mut self, id: &[u32]) -> Result<(), CatalogError> {
        let ids = &mut self.0;
        if ids.len == MAX_ITEMS {
            return Err(CatalogError::TooManyItems);
        }
        check_length(ids.len, id.len())?;
        check_tokens(ids.len, id)?;
        if ids.offsets.is_empty() && ids.len > 0 && id.len() != ids.max_length {
            ids.offsets = (0..=ids.len).map(|item| item * ids.max_length).collect();
        }
        ids.tokens.extend_from_slice(id);
        if !ids.offsets.is_empty() {
            ids.offsets.push(ids.tokens.len());
        }
        ids.len += 1;
        ids.max_token = ids.max_token.max(largest(id));
        ids.min_length = ids.min_length.min(id.len());
        ids.max_length = ids.max_length.max(id.len());
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Ids, CatalogError> {
        self.0.tokens.shrink_to_fit();
        if self.0.len == 0 { Err(CatalogError::Empty) } else { Ok(self.0) }
    }
}

fn largest(tokens: &[u32]) -> u32 {
    tokens.iter().copied().fold(0, u32::max)
}

fn check_length(item: usize, length: usize) -> Result<(), CatalogError> {
    match length {
        0 => Err(CatalogError::EmptyId { item }),
        1..=MAX_ID_LENGTH => Ok(()),
        _ => Err(CatalogError::IdTooLong { item, length }),
    }
}

fn check_tokens(item: usize, id: &[u32]) -> Result<(), CatalogError> {
    match id.iter().position(|&token| token as usize >= MAX_VOCAB_SIZE) {
        Some(level) => Err(CatalogError::TokenTooLarge { item, level, token: id[level] }),
        None => Ok(()),
    }
}
