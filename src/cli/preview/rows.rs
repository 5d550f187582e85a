//! The rows that `inspect` shows of a file.

use serde_json::{Map, Value};

pub const ROWS_SHOWN: usize = 5;

/// The names and values of one item, user or pair.
pub type Row = Map<String, Value>;

pub fn row<const N: usize>(fields: [(&str, Value); N]) -> Row {
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}
