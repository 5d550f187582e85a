//! The tokens of every item, end to end.

use rayon::prelude::*;

use super::{MAX_ID_LENGTH, MAX_ITEMS, MAX_VOCAB_SIZE};
use crate::Error;

/// The IDs of a catalogue. There is at least one, and each is within the limits.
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
    pub(super) fn from_flat(tokens: Vec<u32>, length: usize) -> Result<Self, Error> {
        if tokens.is_empty() {
            return Err(Error::no_items());
        }
        check_length(0, length)?;
        if !tokens.len().is_multiple_of(length) {
            let message = format!(
                "{tokens} tokens do not divide into IDs of length {length}",
                tokens = tokens.len()
            );
            return Err(Error::input(message));
        }
        let len = tokens.len() / length;
        if len > MAX_ITEMS {
            return Err(Error::too_many_items());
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
    pub(super) fn push(&mut self, id: &[u32]) -> Result<(), Error> {
        let ids = &mut self.0;
        if ids.len == MAX_ITEMS {
            return Err(Error::too_many_items());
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

    pub(super) fn finish(mut self) -> Result<Ids, Error> {
        self.0.tokens.shrink_to_fit();
        if self.0.len == 0 { Err(Error::no_items()) } else { Ok(self.0) }
    }
}

fn largest(tokens: &[u32]) -> u32 {
    tokens.iter().copied().fold(0, u32::max)
}

fn check_length(item: usize, length: usize) -> Result<(), Error> {
    match length {
        0 => Err(Error::input(format!("item {item} has an empty ID"))),
        1..=MAX_ID_LENGTH => Ok(()),
        _ => Err(Error::limit(format!(
            "item {item} has an ID of {length} tokens; the limit is {MAX_ID_LENGTH}"
        ))),
    }
}

fn check_tokens(item: usize, id: &[u32]) -> Result<(), Error> {
    match id.iter().position(|&token| token as usize >= MAX_VOCAB_SIZE) {
        Some(level) => Err(Error::limit(format!(
            "item {item} has token {token} at level {level}; tokens must be below {MAX_VOCAB_SIZE}",
            token = id[level]
        ))),
        None => Ok(()),
    }
}
