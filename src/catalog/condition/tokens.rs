//! The words and marks of a condition.

use super::error_at;
use crate::{Error, ErrorKind};

/// Longer marks come before those that they start with.
const MARKS: [&str; 16] =
    ["<=", ">=", "<>", "!=", "==", "&&", "||", "<", ">", "=", "!", "(", ")", "[", "]", ","];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Word,
    /// In quotes or backticks, which the text does not include.
    Quoted,
    Mark,
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) text: String,
    /// The token's offset in the condition, in bytes.
    pub(super) offset: usize,
}

impl Token {
    /// Whether this is one of the keywords or marks, in any letter case.
    pub(super) fn is(&self, spellings: &[&str]) -> bool {
        self.kind != Kind::Quoted && spellings.iter().any(|s| s.eq_ignore_ascii_case(&self.text))
    }
}

/// The tokens, of which the last is the end.
pub(super) fn split(condition: &str) -> Result<Vec<Token>, Error> {
    let mut tokens = Vec::new();
    let mut rest = condition.trim_start();
    while let Some(first) = rest.chars().next() {
        let offset = condition.len() - rest.len();
        let fail = |message| error_at(ErrorKind::Input, condition, offset, message);
        let (kind, text, length) = if let Some(closing) = closing_quote(first) {
            let unclosed = || fail(format!("expected a closing {closing} for this quote"));
            let (text, length) = quoted(&rest[first.len_utf8()..], closing).ok_or_else(unclosed)?;
            (Kind::Quoted, text, first.len_utf8() + length)
        } else if let Some(&mark) = MARKS.iter().find(|&mark| rest.starts_with(mark)) {
            (Kind::Mark, mark.into(), mark.len())
        } else {
            let ends_word = |c: char| c.is_whitespace() || "<>=!&|()[],'\"`".contains(c);
            match rest.find(ends_word).unwrap_or(rest.len()) {
                0 => return Err(fail(format!("expected `and` or `or`, got a single {first}"))),
                length => (Kind::Word, rest[..length].into(), length),
            }
        };
        tokens.push(Token { kind, text, offset });
        rest = rest[length..].trim_start();
    }
    tokens.push(Token { kind: Kind::End, text: String::new(), offset: condition.len() });
    Ok(tokens)
}

/// The quote that closes `opening`. Phones and word processors curl the quotes that people type.
fn closing_quote(opening: char) -> Option<char> {
    match opening {
        '\'' | '"' | '`' => Some(opening),
        '\u{2018}' => Some('\u{2019}'),
        '\u{201c}' => Some('\u{201d}'),
        _ => None,
    }
}

/// The text up to a closing quote that is not doubled, and the bytes up to and with that quote.
fn quoted(rest: &str, closing: char) -> Option<(String, usize)> {
    let mut text = String::new();
    let mut chars = rest.char_indices().peekable();
    while let Some((at, c)) = chars.next() {
        if c == closing && chars.next_if(|&(_, next)| next == closing).is_none() {
            return Some((text, at + c.len_utf8()));
        }
        text.push(c);
    }
    None
}
