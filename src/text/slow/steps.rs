//! Steps of a `tokenizer.json`. Python reads the saved patterns with Oniguruma, and we with
//! `fancy-regex`, so they keep to what both know.

use serde_json::{Value, json};

use super::added::Added;
use crate::text::control::{TAG_PATTERN, is_tag};

/// What SentencePiece writes for a space.
pub(super) const SPACE: &str = "\u{2581}";

pub(super) fn replace(pattern: &str, content: &str) -> Value {
    json!({"type": "Replace", "pattern": {"Regex": pattern}, "content": content})
}

pub(super) fn prepend(text: &str) -> Value {
    json!({"type": "Prepend", "prepend": text})
}

pub(super) fn split(pattern: &str, behavior: &str) -> Value {
    json!({"type": "Split", "pattern": {"Regex": pattern}, "behavior": behavior, "invert": false})
}

/// Puts `prefix` before a whole text, even before an added token at its start.
///
/// Only a normaliser that runs before the added tokens are found can do so. The added tokens pass
/// through it too, and would then match only after the prefix, so it is taken off them again. That
/// goes for any tag, since more may be added.
pub(super) fn prefix_whole_text(prefix: &str, added: &Added) -> [Value; 2] {
    let tokens = added.tokens.values().map(|token| &token.content);
    let others = any_of(tokens.filter(|token| !is_tag(token)));
    [prepend(prefix), replace(&format!(r"\A{prefix}(?=(?:{TAG_PATTERN}|{others})\z)"), "")]
}

/// A pattern that matches each of `texts`, and nothing if there are none.
pub(super) fn any_of<'a>(texts: impl IntoIterator<Item = &'a String>) -> String {
    let mut pattern = String::from(r"[^\s\S]");
    for text in texts {
        pattern.push('|');
        for c in text.chars() {
            pattern.extend(r"\.+*?()|[]{}^$".contains(c).then_some('\\'));
            pattern.push(c);
        }
    }
    pattern
}
