//! Conditions on attributes, such as `price < 5 and not color in (red, blue)`.

mod evaluate;
mod parse;
mod tokens;

use super::{Items, PackedMask};
use crate::{Error, ErrorKind};

/// The most bytes in a condition.
pub(crate) const MAX_CONDITION_BYTES: usize = 64 << 10;
/// The most brackets and `not`s around one comparison.
pub(crate) const MAX_CONDITION_DEPTH: usize = 32;
/// The most comparisons in a condition. An `in` is one, however long its list.
pub(crate) const MAX_COMPARISONS: usize = 256;

impl Items {
    /// Returns a mask of the items whose attributes meet `condition`.
    ///
    /// A condition has comparisons (`=`, `!=`, `<`, `<=`, `>`, `>=`), `in (a, b)`,
    /// `between a and b`, `contains` (in any letter case), `is missing`,
    /// `and`, `or`, `not` and brackets: `price_gbp < 5 and first_sold >= 2011-06-01`. As in SQL, a
    /// comparison with a missing value is unknown, so neither `price < 5` nor `not price < 5`
    /// matches an item that has no price.
    pub fn matching(&self, condition: &str) -> Result<PackedMask, Error> {
        Ok(parse::parse(condition, self)?.items_where(true, self.len()))
    }
}

/// The error for a fault that starts `offset` bytes into the condition.
fn error_at(kind: ErrorKind, condition: &str, offset: usize, message: String) -> Error {
    let position = 1 + condition.char_indices().take_while(|&(at, _)| at < offset).count();
    Error::new(kind, format!("in the condition at position {position}: {message}"))
}
