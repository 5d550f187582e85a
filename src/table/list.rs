//! Several values in one cell.

use std::borrow::Cow;

use serde_json::Value;

use super::json::python;

/// The values of a list in brackets, as JSON has it or as Python or NumPy prints it.
pub(crate) fn bracketed(cell: &str) -> Option<Vec<Value>> {
    let inner = cell.strip_prefix('[')?.strip_suffix(']')?;
    let json = if inner.contains('\'') { python::to_json(cell).into() } else { Cow::from(cell) };
    if let Ok(values) = serde_json::from_str(&json) {
        return Some(values);
    }
    // NumPy prints no commas.
    let inner = &json[1..json.len() - 1];
    if inner.trim_start().starts_with('"') {
        let values = serde_json::Deserializer::from_str(inner).into_iter();
        return values.collect::<Result<_, _>>().ok();
    }
    Some(words(inner).map(|word| unwrapped(word).into()).collect())
}

/// The texts and numbers of a list in brackets. `None` if it holds anything else.
pub(crate) fn texts(cell: &str) -> Option<Vec<String>> {
    bracketed(cell)?.into_iter().map(text).collect()
}

pub(crate) fn text(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().into()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// The parts of a list that has no brackets.
pub(crate) fn words(cell: &str) -> impl Iterator<Item = &str> {
    let words = cell.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|'));
    words.filter(|word| !word.is_empty())
}

/// NumPy 2 prints a number in a list as `np.int64(7)`.
fn unwrapped(word: &str) -> &str {
    let inner = || word.strip_prefix("np.")?.strip_suffix(')')?.split_once('(');
    inner().map_or(word, |(_, value)| value.trim_matches('"'))
}
