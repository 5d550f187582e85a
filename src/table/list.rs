//! Several values in one cell.

use std::borrow::Cow;

use serde_json::Value;

use super::json::python;

/// The values of a list in brackets, as JSON has it or as Python or NumPy prints it.
pub(crate) fn bracketed(cell: &str) -> Option<Vec<Value>> {
    let inner = cell.strip_prefix('[')?.strip_suffix(']')?;
    // NumPy 2 prints the values in a list as `np.int64(7)` and `np.str_('a')`.
    let plain = without_numpy_types(cell);
    let json = if inner.contains('\'') { python::to_json(&plain).into() } else { plain };
    if let Ok(values) = serde_json::from_str(&json) {
        return Some(values);
    }
    // NumPy prints no commas.
    let inner = json.strip_prefix('[')?.strip_suffix(']')?;
    if inner.trim_start().starts_with('"') {
        let values = serde_json::Deserializer::from_str(inner).into_iter();
        return values.collect::<Result<_, _>>().ok();
    }
    Some(words(inner).map(Value::from).collect())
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

fn without_numpy_types(list: &str) -> Cow<'_, str> {
    let Some(values) = list.strip_prefix("[np.").and_then(|rest| rest.strip_suffix(")]")) else {
        return list.into();
    };
    let values = values.split("), np.").map(|value| value.split_once('(').map_or(value, |it| it.1));
    format!("[{}]", Vec::from_iter(values).join(", ")).into()
}
