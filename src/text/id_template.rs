//! What surrounds an item's text in its ID, such as `{id}\n{eos}`.

use std::fmt;

use crate::Error;

const ID: &str = "{id}";
const END: &str = "{eos}";
const ESCAPES: [(char, char); 4] = [('n', '\n'), ('r', '\r'), ('t', '\t'), ('\\', '\\')];

#[derive(Clone, Debug, Default)]
pub(super) struct IdTemplate {
    pub before: String,
    pub after: String,
    /// Whether the end token follows `after`.
    pub ends: bool,
    /// Which token that is, if the checkpoint names one.
    pub end_token: Option<String>,
    /// Whether nobody chose this template, so that the model must agree on the end token.
    pub is_default: bool,
}

impl IdTemplate {
    pub fn parse(template: &str) -> Result<Self, Error> {
        let faulty = |reason: &str| Self::error(format!("{template:?} {reason}"));
        let text =
            unescape(template).ok_or_else(|| faulty(r"has a \ that is not \n, \r, \t or \\"))?;
        let (before, rest) = text.split_once(ID).ok_or_else(|| faulty("has no {id}"))?;
        let after = rest.strip_suffix(END).unwrap_or(rest);
        if let Some(name) = placeholder(before).or(placeholder(after)) {
            return Err(faulty(&format!(
                "has a stray {{{name}}}: it takes one {ID}, and {END} at its end"
            )));
        }
        Ok(Self {
            before: before.into(),
            after: after.into(),
            ends: rest.ends_with(END),
            ..Self::default()
        })
    }

    pub fn error(reason: String) -> Error {
        Error::input(format!("the ID template: {reason}"))
    }

    /// The text of an ID, up to its end token.
    pub fn fill(&self, text: &str) -> String {
        [&self.before, text, &self.after].concat()
    }

    /// The reverse of [`fill`](Self::fill), for a text that a tokenizer may have spaced otherwise.
    #[cfg(feature = "checkpoints")]
    pub fn strip<'a>(&self, mut text: &'a str) -> &'a str {
        for word in self.before.split_whitespace() {
            text = text.trim_start().strip_prefix(word).unwrap_or(text);
        }
        for word in self.after.split_whitespace().rev() {
            text = text.trim_end().strip_suffix(word).unwrap_or(text);
        }
        text.trim()
    }
}

/// One spelling for each template, on one line, which [`parse`](IdTemplate::parse) reads back.
impl fmt::Display for IdTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.fill(ID).chars() {
            match ESCAPES.iter().find(|&&(_, escaped)| escaped == c) {
                Some((letter, _)) => write!(f, "\\{letter}")?,
                None => write!(f, "{c}")?,
            }
        }
        f.write_str(if self.ends { END } else { "" })
    }
}

fn unescape(template: &str) -> Option<String> {
    let (mut text, mut chars) = (String::new(), template.chars());
    while let Some(c) = chars.next() {
        if c == '\\' {
            let letter = chars.next()?;
            text.push(ESCAPES.iter().find(|&&(known, _)| known == letter)?.1);
        } else {
            text.push(c);
        }
    }
    Some(text)
}

/// The first word in braces. Other braces, such as JSON's, are text.
fn placeholder(text: &str) -> Option<&str> {
    let names = text.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    let is_word = |name: &&str| name.trim().chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    names.filter(|name| !name.is_empty()).find(is_word)
}
