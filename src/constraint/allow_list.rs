//! A cursor on an index.

use super::{TokenConstraint, write_mask};
use crate::{
    Error,
    catalog::Catalog,
    index::{Index, TransitionMatrix},
};

/// A constraint that allows exactly the sequences on a list, called the candidates.
///
/// It is a cursor on an [`Index`], and holds only the path taken so far. Clones share the index,
/// and no call scans all the candidates.
#[derive(Clone, Debug)]
pub struct AllowListConstraint {
    index: Index,
    /// The node that each accepted token led to.
    path: Vec<u32>,
}

impl AllowListConstraint {
    /// Allows the given sequences, which are numbered from 0. There must be at least one, and none
    /// may be empty.
    pub fn new(candidates: impl IntoIterator<Item = impl AsRef<[u32]>>) -> Result<Self, Error> {
        let index = Index::build(&Catalog::from_ids(candidates)?)?;
        Ok(Self::from_index(&index))
    }

    /// Allows the IDs of an index, whose items are then the candidates. Copies nothing.
    pub fn from_index(index: &Index) -> Self {
        Self { index: index.clone(), path: Vec::new() }
    }

    /// How many candidates start with the tokens so far, those that end here included.
    pub fn active_count(&self) -> usize {
        self.index.items_below(self.node()).map(<[u32]>::len).sum()
    }

    /// The numbers of the candidates that equal the tokens accepted so far.
    pub fn matches(&self) -> &[u32] {
        self.index.items_at(self.node())
    }

    /// How many tokens have been accepted.
    pub fn position(&self) -> usize {
        self.path.len()
    }

    /// Takes back the last `tokens` tokens, as after a rejected speculation.
    pub fn rollback(&mut self, tokens: usize) -> Result<(), Error> {
        let accepted = self.position();
        let kept = accepted.checked_sub(tokens);
        let too_many = || {
            Error::input(format!(
                "cannot roll back {tokens} tokens: only {accepted} have been accepted"
            ))
        };
        self.path.truncate(kept.ok_or_else(too_many)?);
        Ok(())
    }

    fn node(&self) -> u32 {
        self.path.last().copied().unwrap_or(TransitionMatrix::ROOT)
    }

    fn next_tokens(&self) -> impl Iterator<Item = u32> {
        self.index.transitions().children(self.node()).map(|(token, _)| token)
    }
}

impl TokenConstraint for AllowListConstraint {
    fn allowed_tokens(&self) -> Vec<u32> {
        self.next_tokens().collect()
    }

    fn advance(&mut self, token: u32) -> Result<(), Error> {
        let next = self.index.transitions().next_node(self.node(), token);
        let position = self.position();
        let rejected =
            || Error::input(format!("token {token} is not allowed at position {position}"));
        self.path.push(next.ok_or_else(rejected)?);
        Ok(())
    }

    fn is_complete(&self) -> bool {
        !self.matches().is_empty()
    }

    fn reset(&mut self) {
        self.path.clear();
    }

    fn name(&self) -> &str {
        "allow list"
    }

    /// Writes the allowed tokens into `mask` without allocating. The mask must cover the index's
    /// whole vocabulary, so that a wrong size shows at the first call.
    fn fill_mask(&self, mask: &mut [u32]) -> Result<(), Error> {
        write_mask(mask, self.index.vocab_size(), self.next_tokens())
    }
}
