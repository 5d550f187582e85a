//! One attribute of every item, and how its type follows from its cells.

use rayon::prelude::*;

use super::{
    AttributeType, Date, DateOrder, DecimalMark, Value,
    texts::{Texts, TextsBuilder},
};
use crate::{array::Array, table::cell};

pub(super) const MISSING_DATE: i64 = i64::MIN;
/// Spelled in bits, because `f64::NAN` promises none and files must be equal everywhere.
pub(super) const MISSING_NUMBER: f64 = f64::from_bits(0x7ff8 << 48);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Attribute {
    pub(super) name: String,
    pub(super) cells: Cells,
}

/// The canonical form of an attribute's name, since files differ in case and spacing.
pub(super) fn canonical_name(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cells {
    /// Missing where empty.
    Text(Texts),
    /// Missing where NaN.
    Number(Array<f64>),
    /// Microseconds since 1970, or [`MISSING_DATE`].
    Date(Array<i64>),
}

/// How a file spells numbers and dates.
#[derive(Clone, Copy, Default)]
pub(super) struct Spelling {
    pub(super) decimal_mark: Option<DecimalMark>,
    pub(super) date_order: Option<DateOrder>,
}

/// A row whose cell has two readings, in a column where no other cell rules one out.
pub(super) enum Ambiguity {
    Number(usize),
    Date(usize),
}

impl Cells {
    /// Numbers if every cell is one or is missing, else dates likewise, else text.
    pub(super) fn infer(texts: &Texts, spelling: Spelling) -> Result<Self, Ambiguity> {
        let Some(first) = texts.iter().find(|text| !cell::is_missing(text)) else {
            return Ok(Self::Text(texts.clone()));
        };
        let numbers = |mark| {
            let parse = |text: &str| cell::parse_number(text, mark);
            parse(first).and_then(|_| parse_all(texts, MISSING_NUMBER, parse))
        };
        let numbers = match spelling.decimal_mark {
            Some(mark) => numbers(mark),
            None if !texts.bytes.iter().any(|byte| b",.".contains(byte)) => {
                numbers(DecimalMark::Point)
            }
            None => agree(numbers(DecimalMark::Point), numbers(DecimalMark::Comma))
                .map_err(Ambiguity::Number)?,
        };
        if let Some(numbers) = numbers {
            return Ok(Self::Number(numbers));
        }
        let dates = |order| {
            let parse = |text: &str| cell::parse_date(text, order).map(Date::unix_micros);
            parse(first).and_then(|_| parse_all(texts, MISSING_DATE, parse))
        };
        let dates = match dates(spelling.date_order) {
            None if spelling.date_order.is_none() => {
                // Nobody writes the month first with dots.
                let month_first = (!first.split(' ').next().is_some_and(|day| day.contains('.')))
                    .then(|| dates(Some(DateOrder::MonthFirst)));
                agree(dates(Some(DateOrder::DayFirst)), month_first.flatten())
                    .map_err(Ambiguity::Date)?
            }
            dates => dates,
        };
        Ok(dates.map_or_else(|| Self::Text(lower_booleans(texts)), Self::Date))
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Text(texts) => texts.len(),
            Self::Number(numbers) => numbers.len(),
            Self::Date(dates) => dates.len(),
        }
    }

    pub(super) fn get(&self, row: usize) -> Option<Value<'_>> {
        match self {
            Self::Text(texts) => Some(texts.get(row)).filter(|t| !t.is_empty()).map(Value::Text),
            Self::Number(all) => all.get(row).copied().filter(|n| n.is_finite()).map(Value::Number),
            Self::Date(dates) => Date::from_unix_micros(*dates.get(row)?).map(Value::Date),
        }
    }

    pub(super) fn kind(&self) -> AttributeType {
        match self {
            Self::Text(_) => AttributeType::Text,
            Self::Number(_) => AttributeType::Number,
            Self::Date(_) => AttributeType::Date,
        }
    }

    pub(super) fn has_values(&self) -> bool {
        (0..self.len()).any(|row| self.get(row).is_some())
    }

    /// The given rows of each part, typed as if they had been read from one file. A part without
    /// cells adds missing ones.
    pub(super) fn gather(parts: &[(Option<&Self>, &[u32])]) -> Self {
        Self::from_values(|| {
            parts.iter().flat_map(|&(cells, rows)| {
                rows.iter().map(move |&row| cells.and_then(|cells| cells.get(row as usize)))
            })
        })
    }

    /// Builds a typed column from `values`, which must yield the same values at each call.
    pub(super) fn from_values<'a, I>(values: impl Fn() -> I) -> Self
    where
        I: Iterator<Item = Option<Value<'a>>>,
    {
        let numbers = values().map(|value| match value {
            Some(Value::Number(number)) => Some(number),
            other => other.is_none().then_some(MISSING_NUMBER),
        });
        if let Some(numbers) = numbers.collect::<Option<Vec<_>>>() {
            return Self::Number(numbers.into());
        }
        let dates = values().map(|value| match value {
            Some(Value::Date(date)) => Some(date.unix_micros()),
            other => other.is_none().then_some(MISSING_DATE),
        });
        if let Some(dates) = dates.collect::<Option<Vec<_>>>() {
            return Self::Date(dates.into());
        }
        // The cell that made a column text may be gone.
        let texts = Self::spell(values());
        let point = Spelling { decimal_mark: Some(DecimalMark::Point), date_order: None };
        // Only the numbers that were spelled just now are known to have a decimal point.
        let has_mark =
            |value| matches!(value, Some(Value::Text(text)) if text.contains(['.', ',']));
        let spelling = if values().any(has_mark) { Spelling::default() } else { point };
        Self::infer(&texts, spelling).unwrap_or(Self::Text(texts))
    }

    pub(super) fn spell<'a>(values: impl Iterator<Item = Option<Value<'a>>>) -> Texts {
        let mut texts = TextsBuilder::default();
        values.for_each(|value| match value {
            Some(Value::Text(text)) => texts.push(text),
            Some(value) => texts.push(&value.to_string()),
            None => texts.push(""),
        });
        texts.finish()
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let bad_row = match self {
            Self::Text(texts) => return texts.check(),
            Self::Number(numbers) => numbers
                .iter()
                .position(|n| !n.is_finite() && n.to_bits() != MISSING_NUMBER.to_bits()),
            Self::Date(dates) => dates
                .iter()
                .position(|&date| date != MISSING_DATE && Date::from_unix_micros(date).is_none()),
        };
        bad_row.map_or(Ok(()), |row| Err(format!("row {row} is out of range")))
    }
}

/// The first cell that keeps a column from having the type of at least half of its cells.
pub(super) fn odd_one_out(texts: &Texts) -> Option<(usize, AttributeType)> {
    const SAMPLE_ROWS: usize = 1000;
    let is = |kind, text: &str| match kind {
        AttributeType::Date => [DateOrder::DayFirst, DateOrder::MonthFirst]
            .into_iter()
            .any(|order| cell::parse_date(text, Some(order)).is_some()),
        _ => [DecimalMark::Point, DecimalMark::Comma]
            .into_iter()
            .any(|mark| cell::parse_number(text, mark).is_some()),
    };
    let sample = texts.iter().filter(|text| !cell::is_missing(text)).take(SAMPLE_ROWS);
    let is_usual = |&kind: &AttributeType| {
        let count = sample.clone().filter(|text| is(kind, text)).count();
        count > 0 && count * 2 >= sample.clone().count()
    };
    let kind = [AttributeType::Number, AttributeType::Date].into_iter().find(is_usual)?;
    Some((texts.iter().position(|text| !cell::is_missing(text) && !is(kind, text))?, kind))
}

fn parse_all<T: bytemuck::Pod + Send + Sync>(
    texts: &Texts,
    missing: T,
    parse: impl Fn(&str) -> Option<T> + Sync,
) -> Option<Array<T>> {
    let mut values = vec![T::zeroed(); texts.len()];
    values.par_iter_mut().enumerate().with_min_len(4096).try_for_each(|(row, value)| {
        let text = texts.get(row);
        *value = parse(text).or_else(|| cell::is_missing(text).then_some(missing))?;
        Some(())
    })?;
    Some(values.into())
}

/// The only reading of a column, or the first row in which two readings differ.
fn agree<T: bytemuck::Pod>(
    a: Option<Array<T>>,
    b: Option<Array<T>>,
) -> Result<Option<Array<T>>, usize> {
    let differ = |(a, b)| bytemuck::bytes_of(a) != bytemuck::bytes_of(b);
    match a.as_ref().zip(b.as_ref()).and_then(|(a, b)| a.iter().zip(b.iter()).position(differ)) {
        Some(row) => Err(row),
        None => Ok(a.or(b)),
    }
}

/// Puts a column of booleans in lower case. Spreadsheets write `TRUE`, Python `True` and JSON
/// `true`.
fn lower_booleans(texts: &Texts) -> Texts {
    let lowered = |text: &str| {
        let boolean = ["true", "false"].into_iter().find(|b| b.eq_ignore_ascii_case(text));
        boolean.or_else(|| cell::is_missing(text).then_some(""))
    };
    texts.iter().map(lowered).collect::<Option<_>>().unwrap_or_else(|| texts.clone())
}
