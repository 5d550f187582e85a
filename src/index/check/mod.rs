//! Checking an index that came from outside. A right checksum proves only that a file is as it was
//! written, so whatever a search relies on is checked whenever one is opened.

mod items;
mod levels;

use super::{DenseMask, Index, TransitionMatrix};
use crate::{Error, ErrorKind, catalog::MAX_VOCAB_SIZE};

impl Index {
    /// Checks every invariant. Opening a file has already checked its checksum and its trie; this
    /// also reads every name and attribute, and looks up every item.
    pub fn verify(&self) -> Result<(), Error> {
        (self.check_structure())
            .and_then(|()| self.check_each_item())
            .and_then(|()| self.check_settings())
            .and_then(|()| self.items().check())
            .map_err(damaged)
    }

    pub(super) fn check_structure(&self) -> Result<(), String> {
        self.transitions().check()?;
        let (vocab_size, largest) = (self.vocab_size(), self.max_token());
        ensure((largest as usize + 1..=MAX_VOCAB_SIZE).contains(&vocab_size), || {
            format!("the vocabulary size cannot be {vocab_size}: the largest token is {largest}")
        })?;
        let (depth, deepest) = (self.dense_depth(), self.max_length().min(DenseMask::MAX_DEPTH));
        ensure(depth <= deepest, || {
            format!("expected a dense depth of at most {deepest}, got {depth}")
        })?;
        DenseMask::check_size(self.transitions(), vocab_size, depth).map_err(|e| e.to_string())?;
        self.check_item_maps()
    }

    fn check_settings(&self) -> Result<(), String> {
        let (settings, vocab_size) = (&self.0.settings, self.vocab_size());
        let depth = settings.dense_depth_for(vocab_size).map_err(|error| error.to_string())?;
        let agree = settings.vocab_size_or(self.max_token() as usize + 1) == vocab_size
            && depth.min(self.max_length()) == self.dense_depth();
        ensure(agree, || "the settings do not give this vocabulary size and dense depth".into())
    }

    fn max_token(&self) -> u32 {
        self.levels().iter().map(|level| level.max_token).fold(0, u32::max)
    }
}

impl TransitionMatrix {
    /// Checks that the rows tile each level, that tokens ascend within a row, that an ID ends at
    /// every leaf, and that everything recorded about a node or a level is true.
    pub fn check_invariants(&self) -> Result<(), Error> {
        self.check().map_err(damaged)
    }
}

fn ensure(holds: bool, fault: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault()) }
}

fn damaged(reason: String) -> Error {
    Error::new(ErrorKind::Damaged, format!("the index is damaged: {reason}"))
}
