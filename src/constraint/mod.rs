//! Constraints for people who decode one sequence at a time, in a loop of their own.
#![doc = include_str!("../../docs/constraint.md")]

mod allow_list;

pub use allow_list::AllowListConstraint;

/// Says which tokens may come next in one sequence.
pub trait TokenConstraint {
    /// The tokens that may come next, ascending. An empty list allows nothing, never everything.
    fn allowed_tokens(&self) -> Vec<u32>;

    /// Accepts the next token. One that is not allowed is an error, and changes nothing.
    fn advance(&mut self, token: u32) -> Result<(), ConstraintError>;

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
    fn fill_mask(&self, mask: &mut [u32]) -> Result<(), ConstraintError> {
        let tokens = self.allowed_tokens();
        let vocab_size = tokens.iter().max().map_or(0, |&largest| largest as usize + 1);
        write_mask(mask, vocab_size, tokens)
    }
}

/// A constraint refused a call. Its state is as it was.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConstraintError {
    /// The token is not among the allowed ones.
    #[error("token {token} is not allowed at position {position}")]
    Rejected {
        /// The token.
        token: u32,
        /// How many tokens had been accepted.
        position: usize,
    },
    /// The mask has no bit for some token. Give it a word for every 32 tokens of the vocabulary.
    #[error("expected a mask of at least {expected} words, got {got}")]
    MaskTooShort {
        /// The fewest words that will do.
        expected: usize,
        /// The mask's words.
        got: usize,
    },
    /// There are fewer tokens to take back than were asked for.
    #[error("cannot roll back {tokens} tokens: only {accepted} have been accepted")]
    Rollback {
        /// How many were asked for.
        tokens: usize,
        /// How many there are.
        accepted: usize,
    },
}

/// All `tokens` are below `vocab_size`.
fn write_mask(
    mask: &mut [u32],
    vocab_size: usize,
    tokens: impl IntoIterator<Item = u32>,
) -> Result<(), ConstraintError> {
    mask.fill(0);
    let (expected, got) = (vocab_size.div_ceil(32), mask.len());
    if got < expected {
        return Err(ConstraintError::MaskTooShort { expected, got });
    }
    tokens.into_iter().for_each(|token| mask[token as usize / 32] |= 1 << (token % 32));
    Ok(())
}
