//! Constraints for people who decode one sequence at a time, in a loop of their own.
#![doc = include_str!("../../docs/constraint.md")]

mod allow_list;

pub use allow_list::AllowListConstraint;

use crate::Error;

/// Says which tokens may come next in one sequence.
pub trait TokenConstraint {
    /// The tokens that may come next, ascending. An empty list allows nothing, never everything.
    fn allowed_tokens(&self) -> Vec<u32>;

    /// Accepts the next token. A token that is not allowed is an error, and changes nothing.
    fn advance(&mut self, token: u32) -> Result<(), Error>;

    /// Whether the sequence may end here. It may be able to go on as well.
    fn is_complete(&self) -> bool;

    /// Goes back to the empty sequence.
    fn reset(&mut self);

    /// A short name for logs.
    fn name(&self) -> &str;

    /// Overwrites `mask` with the allowed tokens, in the layout of XGrammar and llguidance: token
    /// `t` is allowed if bit `t % 32` of word `t / 32` is set.
    ///
    /// A mask that is too short is an error, and is left allowing nothing.
    fn fill_mask(&self, mask: &mut [u32]) -> Result<(), Error> {
        let tokens = self.allowed_tokens();
        let vocab_size = tokens.iter().max().map_or(0, |&largest| largest as usize + 1);
        write_mask(mask, vocab_size, tokens)
    }
}

/// Overwrites `mask` with `tokens`, all of which must be below `vocab_size`.
fn write_mask(
    mask: &mut [u32],
    vocab_size: usize,
    tokens: impl IntoIterator<Item = u32>,
) -> Result<(), Error> {
    mask.fill(0);
    let (expected, got) = (vocab_size.div_ceil(32), mask.len());
    if got < expected {
        return Err(Error::input(format!(
            "expected a mask of at least {expected} words, got {got}"
        )));
    }
    tokens.into_iter().for_each(|token| mask[token as usize / 32] |= 1 << (token % 32));
    Ok(())
}
