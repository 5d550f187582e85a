//! Conditions on attributes, such as `price < 5 and not color in (red, blue)`.

mod evaluate;
mod parse;
mod tokens;

use super::{Items, PackedMask};

/// The most bytes in a condition.
pub const MAX_CONDITION_BYTES: usize = 64 << 10;
/// The most brackets and `not`s around one comparison.
pub const MAX_CONDITION_DEPTH: usize = 32;
/// The most comparisons in a condition. An `in` is one, however long its list.
pub const MAX_COMPARISONS: usize = 256;

impl Items {
    /// The items whose attributes meet `condition`.
    ///
    /// A condition has comparisons (`=`, `!=`, `<`, `<=`, `>`, `>=`), `in (a, b)`,
    /// `between a and b`, `contains` (in any letter case), `is missing`,
    /// `and`, `or`, `not` and brackets: `price_gbp < 5 and first_sold >= 2011-06-01`. As in SQL, a
    /// comparison with a missing value is unknown, so neither `price < 5` nor `not price < 5`
    /// matches an item that has no price.
    pub fn matching(&self, condition: &str) -> Result<PackedMask, ConditionError> {
        Ok(parse::parse(condition, self)?.items_where(true, self.len()))
    }
}

/// A condition could not be understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("in the condition at position {position}: {message}")]
pub struct ConditionError {
    kind: ConditionErrorKind,
    position: usize,
    message: String,
}

/// The cause of a [`ConditionError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConditionErrorKind {
    /// The text is not a condition.
    Syntax,
    /// No attribute has that name. The message lists those that exist.
    UnknownAttribute,
    /// A value is not of its attribute's type.
    Type,
    /// The condition is too long, too deep or has too many comparisons.
    Limit,
}

impl ConditionError {
    /// `offset` is in bytes.
    fn new(kind: ConditionErrorKind, condition: &str, offset: usize, message: String) -> Self {
        let before = condition.char_indices().take_while(|&(at, _)| at < offset).count();
        Self { kind, position: before + 1, message }
    }

    /// The cause.
    pub fn kind(&self) -> ConditionErrorKind {
        self.kind
    }

    /// The character at which the fault starts, from 1.
    pub fn position(&self) -> usize {
        self.position
    }
}
