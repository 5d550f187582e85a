//! From a condition's text to a tree whose values have their attributes' types.

use super::{
    MAX_COMPARISONS, MAX_CONDITION_BYTES, MAX_CONDITION_DEPTH, error_at,
    evaluate::{Condition, Relation, Test},
    tokens::{self, Kind, Token},
};
use crate::{
    Error, ErrorKind,
    catalog::{
        Date, DecimalMark, Items,
        attribute::{Cells, odd_one_out},
        texts::Texts,
    },
    table::{cell, excerpt},
};

const KEYWORDS: [&str; 5] = ["and", "or", "not", "in", "is"];
const RELATIONS: [(&[&str], Relation); 5] = [
    (&["=", "=="], Relation::In),
    (&["<"], Relation::Less),
    (&["<="], Relation::AtMost),
    (&[">"], Relation::Greater),
    (&[">="], Relation::AtLeast),
];

pub(super) fn parse<'a>(text: &str, items: &'a Items) -> Result<Condition<'a>, Error> {
    if text.len() > MAX_CONDITION_BYTES {
        let message = format!("a condition has at most {MAX_CONDITION_BYTES} bytes");
        return Err(error_at(ErrorKind::Limit, text, MAX_CONDITION_BYTES, message));
    }
    let tokens = tokens::split(text)?;
    let mut parser = Parser { text, items, rest: &tokens, comparisons: 0 };
    let condition = parser.any(0)?;
    match parser.rest[0].kind {
        Kind::End => Ok(condition),
        _ => Err(parser.expected("`and`, `or` or the end")),
    }
}

struct Parser<'a, 't> {
    text: &'t str,
    items: &'a Items,
    /// Never empty, because the end is never taken.
    rest: &'t [Token],
    comparisons: usize,
}

impl<'a, 't> Parser<'a, 't> {
    fn any(&mut self, depth: usize) -> Result<Condition<'a>, Error> {
        let mut parts = vec![self.all(depth)?];
        while self.take(&["or", "||"]) {
            parts.push(self.all(depth)?);
        }
        Ok(Condition::Any(parts))
    }

    fn all(&mut self, depth: usize) -> Result<Condition<'a>, Error> {
        let mut parts = vec![self.term(depth)?];
        while self.take(&["and", "&&"]) {
            parts.push(self.term(depth)?);
        }
        Ok(Condition::All(parts))
    }

    fn term(&mut self, depth: usize) -> Result<Condition<'a>, Error> {
        if depth == MAX_CONDITION_DEPTH && self.rest[0].is(&["not", "!", "("]) {
            let message = format!("a condition nests at most {MAX_CONDITION_DEPTH} deep");
            return Err(self.error(ErrorKind::Limit, &self.rest[0], message));
        }
        if self.take(&["not", "!"]) {
            return Ok(self.term(depth + 1)?.negated_if(true));
        }
        if !self.take(&["("]) {
            return self.comparison();
        }
        let inner = self.any(depth + 1)?;
        if self.take(&[")"]) { Ok(inner) } else { Err(self.expected("`and`, `or` or `)`")) }
    }

    fn comparison(&mut self) -> Result<Condition<'a>, Error> {
        let name = self.operand("an attribute")?;
        self.comparisons += 1;
        if self.comparisons > MAX_COMPARISONS {
            let message = format!("a condition has at most {MAX_COMPARISONS} comparisons");
            return Err(self.error(ErrorKind::Limit, name, message));
        }
        let cells = self.items.cells(&name.text).ok_or_else(|| self.unknown(name))?;
        if self.take(&["is"]) {
            let is_negated = self.take(&["not"]);
            return match self.take(&["missing", "null"]) {
                true => Ok(Condition::Missing(cells).negated_if(is_negated)),
                false => Err(self.expected("`missing`")),
            };
        }
        if self.take(&["!=", "<>"]) {
            return Ok(self.related(name, cells, Relation::In)?.negated_if(true));
        }
        if let Some(&(_, relation)) = RELATIONS.iter().find(|(marks, _)| self.take(marks)) {
            return self.related(name, cells, relation);
        }
        let is_negated = self.take(&["not"]);
        let condition = if self.take(&["in"]) {
            let values = self.list()?;
            self.typed(name, cells, Relation::In, &values)?
        } else if self.take(&["between"]) {
            self.between(name, cells)?
        } else if self.take(&["contains"]) {
            self.contains(name, cells)?
        } else {
            return Err(self.expected(match is_negated {
                true => "`in`, `between` or `contains`",
                false => "=, !=, <, <=, >, >=, `in`, `between`, `contains` or `is`",
            }));
        };
        Ok(condition.negated_if(is_negated))
    }

    /// A relation to the next value.
    fn related(
        &mut self,
        name: &Token,
        cells: &'a Cells,
        relation: Relation,
    ) -> Result<Condition<'a>, Error> {
        let value = self.operand("a value")?;
        self.typed(name, cells, relation, &[value])
    }

    fn between(&mut self, name: &Token, cells: &'a Cells) -> Result<Condition<'a>, Error> {
        let low = self.related(name, cells, Relation::AtLeast)?;
        if !self.take(&["and"]) {
            return Err(self.expected("`and`"));
        }
        Ok(Condition::All(vec![low, self.related(name, cells, Relation::AtMost)?]))
    }

    fn contains(&mut self, name: &Token, cells: &'a Cells) -> Result<Condition<'a>, Error> {
        let part = self.operand("a value")?;
        let Cells::Text(texts) = cells else {
            let (name_text, kind) = (excerpt(&name.text), cells.kind());
            let message = format!("`contains` is for text, and {name_text} is a {kind}");
            return Err(self.error(ErrorKind::Input, name, message));
        };
        Ok(Condition::Contains(texts, part.text.to_uppercase()))
    }

    fn list(&mut self) -> Result<Vec<&'t Token>, Error> {
        let closing = match () {
            () if self.take(&["("]) => ")",
            () if self.take(&["["]) => "]",
            () => return Err(self.expected("a list in brackets")),
        };
        let mut values = Vec::new();
        while !self.take(&[closing]) {
            values.push(self.operand("a value")?);
            if !self.take(&[","]) && !self.rest[0].is(&[closing]) {
                return Err(self.expected(&format!("`,` or `{closing}`")));
            }
        }
        Ok(values)
    }

    fn typed(
        &self,
        name: &Token,
        cells: &'a Cells,
        relation: Relation,
        values: &[&Token],
    ) -> Result<Condition<'a>, Error> {
        let date = |value: &Token| cell::parse_date(&value.text, None).map(Date::unix_micros);
        Ok(match cells {
            Cells::Number(all) => {
                let number =
                    |value: &Token| value.text.parse().ok().filter(|n: &f64| n.is_finite());
                Condition::Number(all, self.test(name, "a number", relation, values, number)?)
            }
            Cells::Date(all) => {
                let wanted = "a date such as 2011-06-01";
                Condition::Date(all, self.test(name, wanted, relation, values, date)?)
            }
            Cells::Text(all) => {
                let text = |value: &Token| {
                    if value.kind == Kind::Quoted {
                        return Some(value.text.clone().into_bytes());
                    }
                    // Ordering digits as text puts 10 before 5, which nobody asks for unquoted.
                    let is_typed = cell::parse_number(&value.text, DecimalMark::Point).is_some()
                        || date(value).is_some();
                    let is_boolean = value.is(&["true", "false"]);
                    let text =
                        if is_boolean { value.text.to_lowercase() } else { value.text.clone() };
                    let is_mistake = value.is(&["null"]) || (is_typed && relation != Relation::In);
                    (!is_mistake).then(|| text.into_bytes())
                };
                let test = self.test(name, "text in quotes", relation, values, text);
                Condition::Text(all, test.map_err(|error| self.why_text(error, name, all))?)
            }
        })
    }

    /// Adds the cell that made a column text.
    fn why_text(&self, error: Error, name: &Token, cells: &Texts) -> Error {
        let odd = odd_one_out(cells);
        let is_word = |text| {
            !cell::is_missing(text) && cell::parse_number(text, DecimalMark::Point).is_none()
        };
        let first = || cells.iter().position(is_word);
        let Some(row) = odd.map(|(row, _)| row).or_else(first) else { return error };
        let item = excerpt(&self.items.name(row as u32).unwrap_or_default());
        let mut message =
            format!("{error}: it is text, as item {item} has {}", excerpt(cells.get(row)));
        if let Some((_, kind)) = odd {
            let flag = excerpt(&format!("{}={kind}", name.text));
            message += &format!("; building with --type {flag} reads such cells as missing");
        }
        Error::input(message)
    }

    fn test<T: PartialOrd>(
        &self,
        name: &Token,
        wanted: &str,
        relation: Relation,
        values: &[&Token],
        convert: impl Fn(&Token) -> Option<T>,
    ) -> Result<Test<T>, Error> {
        let values = values.iter().map(|value| {
            convert(value).ok_or_else(|| {
                let (name, got) = (excerpt(&name.text), excerpt(&value.text));
                self.error(
                    ErrorKind::Input,
                    value,
                    format!("expected {wanted} for {name}, got {got}"),
                )
            })
        });
        Ok(Test::new(relation, values.collect::<Result<_, _>>()?))
    }

    fn take(&mut self, spellings: &[&str]) -> bool {
        let is_next = self.rest[0].is(spellings);
        self.rest = &self.rest[usize::from(is_next)..];
        is_next
    }

    fn operand(&mut self, wanted: &str) -> Result<&'t Token, Error> {
        let token = &self.rest[0];
        if matches!(token.kind, Kind::Mark | Kind::End) || token.is(&KEYWORDS) {
            return Err(self.expected(wanted));
        }
        self.rest = &self.rest[1..];
        Ok(token)
    }

    fn unknown(&self, name: &Token) -> Error {
        let known: Vec<_> = self.items.attribute_names().take(30).map(excerpt).collect();
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        let message = format!("unknown attribute {}; the items have {known}", excerpt(&name.text));
        self.error(ErrorKind::Input, name, message)
    }

    fn expected(&self, wanted: &str) -> Error {
        let token = &self.rest[0];
        let got = if token.kind == Kind::End { "the end".into() } else { excerpt(&token.text) };
        self.error(ErrorKind::Input, token, format!("expected {wanted}, got {got}"))
    }

    fn error(&self, kind: ErrorKind, token: &Token, message: String) -> Error {
        error_at(kind, self.text, token.offset, message)
    }
}
