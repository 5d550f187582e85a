//! Several values in one cell.

use std::borrow::Cow;

use serde_json::Value;

use super::{Usual, json::python};

/// A list or a map, as JSON has it or as Python prints it.
pub(crate) fn parse(cell: &str) -> Option<Value> {
    serde_json::from_str(cell).or_else(|_| serde_json::from_str(&python::to_json(cell))).ok()
}

/// The values of a list in brackets, as JSON has it or as Python or NumPy prints it.
pub(crate) fn bracketed(cell: &str) -> Option<Vec<Value>> {
    cell.strip_prefix('[')?.strip_suffix(']')?;
    // NumPy 2 prints the values in a list as `np.int64(7)` and `np.str_('a')`.
    let plain = without_numpy_types(cell);
    if let Some(Value::Array(values)) = parse(&plain) {
        return Some(values);
    }
    // NumPy prints no commas.
    let json = python::to_json(&plain);
    let inner = json.strip_prefix('[')?.strip_suffix(']')?;
    if inner.trim_start().starts_with(['"', '{', '[']) {
        let values = serde_json::Deserializer::from_str(inner).into_iter();
        return values.collect::<Result<_, _>>().ok();
    }
    Some(words(inner).map(Value::from).collect())
}

/// The list, tuple or map that a text spells, which is null if it cannot be parsed. A title may
/// have brackets too, but neither quotes nor only numbers in them.
#[cfg(any(feature = "text", feature = "train"))]
pub(crate) fn spelled(cell: &str) -> Option<Value> {
    let inner = cell.strip_prefix(['[', '(', '{'])?.strip_suffix([']', ')', '}'])?.trim();
    let has_numbers = inner.contains(',') && words(inner).all(super::cell::is_digits);
    let value = || match cell.starts_with('{') {
        true => parse(cell),
        false => bracketed(&format!("[{}]", inner.trim_end_matches(','))).map(Value::Array),
    };
    let is_closed = inner.is_empty() || inner.starts_with(['"', '\'']) && value().is_some();
    let has_records = inner.starts_with("{\"") || inner.starts_with("{'");
    (is_closed || has_numbers || has_records).then(|| value().unwrap_or_default())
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

/// The names in a list. A record in it gives those under its first `usual` key.
pub(crate) fn names(values: Vec<Value>, usual: Usual) -> Option<Vec<String>> {
    let mut all = Vec::with_capacity(values.len());
    for value in values {
        let Value::Object(mut record) = value else {
            all.push(text(value).filter(|name| !name.is_empty())?);
            continue;
        };
        let key =
            usual.0.split(' ').find_map(|usual| record.keys().find(|key| Usual(usual).has(key)))?;
        all.extend(match record.remove(&key.clone())? {
            Value::Array(inner) => names(inner, usual)?,
            inner => names(vec![inner], usual)?,
        });
    }
    Some(all)
}

/// The values in a list or a map, with `separator` between them. A map's have their keys.
pub(crate) fn joined(value: &Value, separator: &str) -> String {
    let parts: Vec<_> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.trim().into()],
        Value::Array(values) => values.iter().map(|value| joined(value, separator)).collect(),
        Value::Object(map) => map
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| format!("{key}: {}", joined(value, separator)))
            .collect(),
        other => vec![other.to_string()],
    };
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(separator)
}

/// The parts of a list that has no brackets.
pub(crate) fn words(cell: &str) -> impl Iterator<Item = &str> {
    let words = cell.split(|c: char| c.is_whitespace() || ",;|^\u{2}".contains(c));
    words.filter(|word| !word.is_empty())
}

fn without_numpy_types(list: &str) -> Cow<'_, str> {
    let Some(values) = list.strip_prefix("[np.").and_then(|rest| rest.strip_suffix(")]")) else {
        return list.into();
    };
    let values = values.split("), np.").map(|value| value.split_once('(').map_or(value, |it| it.1));
    format!("[{}]", Vec::from_iter(values).join(", ")).into()
}
