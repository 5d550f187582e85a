//! JSON and JSON Lines as rows.
//!
//! A record gives a cell per key, and any other value the one cell [`Header::VALUE`]. The keys of
//! an object that maps names to rows are the column [`Header::KEY`].

pub(super) mod python;

use std::{borrow::Cow, collections::HashMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{
    Expected, FileOptions, Format, Header, Line, MAX_ROW_BYTES, Place, ReadError, Readings, Result,
    Row, RowSink, Table, Usual, Value, excerpt, plain_name, row::trim,
};

/// An object with more keys is a map of rows, whatever the keys are.
const MAX_WRAPPER_KEYS: usize = 64;
const WRAPPER_KEYS: Usual = Usual("items data catalog catalogue index records rows");
const SPLITS: Usual = Usual("train valid validation val dev test");

pub(super) fn read(
    text: &str,
    options: &FileOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Table> {
    let first_value = text.trim_start_matches(|c: char| c.is_whitespace() || "[{u".contains(c));
    let is_python = first_value.starts_with('\'') || text.contains(" NaN");
    let text = &*if is_python { python::to_json(text).into() } else { Cow::from(text) };
    let mut reader = Reader {
        places: Places { text, offset: 0, line: 1, line_start: 0 },
        table: Table::new(Format::Json, Header::default()),
        columns: HashMap::new(),
        has_pairs: expected.has_prose && expected.words.is_some(),
        row: Row::default(),
        sink,
    };
    let content = text.trim_end_matches('\u{1a}');
    let values = serde_json::Deserializer::from_str(content).into_iter::<&RawValue>();
    let mut values = values.map(|value| value.map_err(|error| syntax(&error, Place::line(1))));
    match (values.next().transpose()?, values.next().transpose()?) {
        (Some(document), None) => reader.document(document, options, expected)?,
        (first, second) => {
            let mut rows = first.into_iter().chain(second).map(Ok).chain(values);
            rows.try_for_each(|row| reader.row(None, row?))?;
        }
    }
    Ok(reader.table)
}

struct Reader<'a, 's> {
    places: Places<'a>,
    table: Table,
    columns: HashMap<String, usize>,
    /// Whether a list that starts with a text is a row, such as a query and its item.
    has_pairs: bool,
    row: Row,
    sink: RowSink<'s>,
}

impl<'a> Reader<'a, '_> {
    fn document(
        &mut self,
        document: &'a RawValue,
        options: &FileOptions,
        expected: &Expected,
    ) -> Result<()> {
        if !document.get().starts_with('{') {
            return self.collection(document);
        }
        let Entries(entries) = self.parse(document)?;
        if entries.is_empty()
            || options.header.map_or(entries.len() > MAX_WRAPPER_KEYS, |header| !header)
        {
            return self.map(&entries);
        }
        let under = |wanted| entries.iter().find(|entry| entry.0 == wanted).map(|entry| entry.1);
        if let (Some(names), Some(rows)) = (under("columns"), under("data"))
            && (opening(names), opening(rows)) == ((b'[', b'"'), (b'[', b'['))
        {
            return self.split(names, rows);
        }
        if entries.len() > 1
            && entries.iter().all(|(key, value)| SPLITS.has(key) && opening(value).1 == b'{')
        {
            return Err(ReadError::syntax("it has several splits: save each in a file of its own"));
        }
        let is_known = |key: &str| expected.is_name(key);
        let mut wrapped = entries.iter().filter(|(key, value)| {
            let is_usual = WRAPPER_KEYS.has(key);
            let holds_rows = match opening(value) {
                (b'[', b'{') => {
                    return !has_roles(value) && (is_usual || !is_known(key) || entries.len() == 1);
                }
                (b'[', b'[') => true,
                (b'{', _) => serde_json::from_str(value.get())
                    .is_ok_and(|Entries(inner)| !inner.iter().any(|(key, _)| is_known(key))),
                _ => false,
            };
            is_usual && holds_rows && under("columns").is_none()
        });
        let known: Vec<_> = entries.iter().filter(|(key, _)| is_known(key)).collect();
        // In a map of rows every value has one shape, and a key may be a column's name by chance.
        // No item is called `sid` or `item_id`, though.
        let is_uniform =
            entries.windows(2).all(|pair| opening(pair[0].1).0 == opening(pair[1].1).0);
        let is_certain = |(key, _): &&Entry| {
            let name = plain_name(key);
            name.len() > 3 && name.ends_with("ids") || name.len() > 2 && name.ends_with("id")
        };
        if known.len() == 1 && entries.len() > 1 && share_row_labels(&entries) {
            return self.by_column(&entries);
        }
        if let (Some((key, rows)), None, 0 | 1) = (wrapped.next(), wrapped.next(), known.len()) {
            self.table.note(format!("the rows under {}", excerpt(key)));
            return self.collection(rows);
        }
        let is_plain = options.header == Some(true)
            || known.len() >= entries.len().min(2)
            || known.iter().any(is_certain)
            || !known.is_empty() && !is_uniform;
        let length = |(_, value): &Entry| {
            serde_json::from_str(value.get()).map(|all: Vec<&RawValue>| all.len()).ok()
        };
        let is_even = opening(entries[0].1).0 != b'{'
            && entries.iter().all(|entry| length(entry) == length(&entries[0]));
        let may_be_columns = is_plain || !known.is_empty() && is_even;
        let are_columns = Readings::of("the keys")
            .or(may_be_columns, true, "the names of columns", &options.header_flag(true))
            .or(!is_plain, false, "the names of rows", &options.header_flag(false))
            .settle()?;
        match opening(entries[0].1).0 {
            _ if !are_columns => self.map(&entries),
            b'[' | b'{' if is_uniform && !entries.iter().any(|entry| has_roles(entry.1)) => {
                self.by_column(&entries)
            }
            _ => self.row(None, document),
        }
    }

    fn collection(&mut self, value: &'a RawValue) -> Result<()> {
        match opening(value) {
            (b'{', _) => self.parse(value).and_then(|Entries(entries)| self.map(&entries)),
            (b'[', b'[' | b'{' | b'"' | b']' | b'n') => {
                let rows: Vec<&RawValue> = self.parse(value)?;
                if are_levels(&rows) {
                    return self.row(None, value);
                }
                rows.into_iter().try_for_each(|row| self.row(None, row))
            }
            _ => self.row(None, value),
        }
    }

    fn map(&mut self, entries: &[Entry<'a>]) -> Result<()> {
        entries.iter().try_for_each(|(key, value)| self.row(Some(key), value))
    }

    /// `{"columns": ["item", "codes"], "data": [["a", [1, 2]], ...]}`, as pandas can write.
    fn split(&mut self, names: &'a RawValue, rows: &'a RawValue) -> Result<()> {
        let names: Vec<String> = self.parse(names)?;
        self.parse::<Vec<&RawValue>>(rows)?.into_iter().try_for_each(|row| {
            let (place, cells) = (self.place_of_row(row)?, self.parse::<Vec<_>>(row)?);
            if cells.len() != names.len() {
                let message = format!("expected {} values, got {}", names.len(), cells.len());
                return Err(ReadError::syntax(message).at(place));
            }
            self.emit(place, None, names.iter().map(String::as_str).zip(cells))
        })
    }

    /// `{"item": [...], "codes": [...]}`, or the same with an object per column as pandas writes.
    fn by_column(&mut self, entries: &[Entry<'a>]) -> Result<()> {
        let mut columns: Vec<Vec<Entry>> = Vec::new();
        for &(_, value) in entries {
            let column = match opening(value).0 {
                b'{' => self.parse::<Entries>(value)?.0,
                _ => self.parse::<Vec<_>>(value)?.into_iter().map(|v| ("".into(), v)).collect(),
            };
            let keys = column.iter().map(|entry| &entry.0);
            if columns.first().is_some_and(|first| !first.iter().map(|e| &e.0).eq(keys)) {
                let message = "expected the same rows in each column";
                return Err(ReadError::syntax(message).at(self.places.of(value)));
            }
            columns.push(column);
        }
        (0..columns[0].len()).try_for_each(|row| {
            let cells = entries.iter().zip(&columns).map(|(name, all)| (&*name.0, all[row].1));
            let place = self.places.of(columns[0][row].1);
            self.emit(place, None, cells)
        })
    }

    fn place_of_row(&mut self, value: &RawValue) -> Result<Place> {
        let place = self.places.of(value);
        if value.get().len() > MAX_ROW_BYTES {
            return Err(ReadError::limit("bytes in a row", MAX_ROW_BYTES).at(place));
        }
        Ok(place)
    }

    fn row(&mut self, key: Option<&str>, value: &'a RawValue) -> Result<()> {
        let place = self.place_of_row(value)?;
        if self.has_pairs
            && opening(value) == (b'[', b'"')
            && self.columns.is_empty()
            && key.is_none()
        {
            let cells =
                self.parse::<Vec<_>>(value)?.into_iter().map(cell).collect::<Result<_, _>>();
            return self.send(place.clone(), cells.map_err(|error| syntax(&error, place))?);
        } else if !value.get().starts_with('{') {
            return self.emit(place, key, [(Header::VALUE, value)].into_iter());
        }
        let Entries(entries) = self.parse(value)?;
        self.emit(place, key, entries.iter().map(|(name, value)| (&**name, *value)))
    }

    fn emit<'n>(
        &mut self,
        place: Place,
        key: Option<&str>,
        fields: impl Iterator<Item = (&'n str, &'a RawValue)>,
    ) -> Result<()> {
        let mut cells: Vec<Option<(Cow<str>, bool)>> =
            Vec::with_capacity(self.table.header.names.len());
        let key = key.map(|key| (Header::KEY, Ok((Cow::Borrowed(key), false))));
        for (name, text) in key.into_iter().chain(fields.map(|(name, raw)| (name, cell(raw)))) {
            let column = self.column(trim(name)).map_err(|error| error.at(place.clone()))?;
            let here = || self.table.header.place(place.clone(), column);
            let text = text.map_err(|error| syntax(&error, Place::default()).at(here()))?;
            cells.resize(cells.len().max(column + 1), None);
            if cells[column].replace(text).is_some() {
                let message = format!("the key {} appears twice", excerpt(name));
                return Err(ReadError::syntax(message).at(place));
            }
        }
        self.send(place, cells.into_iter().map(Option::unwrap_or_default).collect())
    }

    fn send(&mut self, place: Place, cells: Vec<(Cow<str>, bool)>) -> Result<()> {
        self.row.reset(place);
        for (text, is_nested) in cells {
            if is_nested {
                self.row.nest();
            }
            self.row.push(&text);
        }
        (self.sink)(Line { header: &self.table.header, row: &self.row })
    }

    fn column(&mut self, name: &str) -> Result<usize> {
        if let Some(&column) = self.columns.get(name) {
            return Ok(column);
        }
        let same =
            self.table.header.names.iter().position(|known| known.eq_ignore_ascii_case(name));
        let column = same.map_or_else(|| self.table.header.push(name), Ok)?;
        self.columns.insert(name.into(), column);
        Ok(column)
    }

    fn parse<T: Deserialize<'a>>(&mut self, value: &'a RawValue) -> Result<T> {
        serde_json::from_str(value.get()).map_err(|error| syntax(&error, self.places.of(value)))
    }
}

/// Whether each value is an object with the same whole numbers as keys, as a column from pandas is.
fn share_row_labels(entries: &[Entry]) -> bool {
    let labels = |(_, value): &Entry| {
        let Entries(cells) = serde_json::from_str(value.get()).ok()?;
        cells.iter().map(|(label, _)| label.parse::<u64>().ok()).collect::<Option<Vec<_>>>()
    };
    let first = entries.first().and_then(labels);
    first.is_some() && entries[1..].iter().all(|entry| labels(entry) == first)
}

/// Whether a list is of chat messages, which are one cell.
fn has_roles(value: &RawValue) -> bool {
    serde_json::from_str(value.get()).is_ok_and(|list| super::message::messages(&list).is_some())
}

/// Whether a list is one row, as `["<a_12>", "<b_7>"]` is: single tags, not all of one level.
fn are_levels(values: &[&RawValue]) -> bool {
    let level = |value: &&RawValue| {
        let tag = value.get().strip_prefix("\"<").filter(|rest| !rest.contains('<'))?;
        tag.chars().next().filter(char::is_ascii_alphabetic)
    };
    values.iter().all(|value| level(value).is_some())
        && values.windows(2).any(|pair| level(&pair[0]) != level(&pair[1]))
}

/// A value as a table would spell it, and whether it is a list or a map.
fn cell(value: &RawValue) -> Result<(Cow<'_, str>, bool), serde_json::Error> {
    let raw = value.get();
    let is_in_flat_list = |byte: u8| byte.is_ascii_digit() || b", ]".contains(&byte);
    let text = match opening(value).0 {
        b'n' => "".into(),
        b'"' => serde_json::from_str::<Key>(raw)?.0,
        b'[' if raw[1..].bytes().all(is_in_flat_list) => raw.into(),
        // This has serde_json's limit on nesting, which skipping a raw value has not.
        b'[' | b'{' => serde_json::from_str::<serde_json::Value>(raw)?.to_string().into(),
        // serde_json's own floats can be off in the last bit, and then differ from a table's.
        b'-' | b'0'..=b'9' if raw.contains(['e', 'E']) => match raw.parse::<f64>() {
            Ok(number) if number.is_finite() => Value::Number(number).to_string().into(),
            _ => raw.into(),
        },
        _ => raw.into(),
    };
    Ok((text, raw.starts_with(['[', '{'])))
}

/// A value's first two bytes, spaces apart.
fn opening(value: &RawValue) -> (u8, u8) {
    let mut bytes = value.get().bytes().filter(|byte| !byte.is_ascii_whitespace());
    (bytes.next().unwrap_or(0), bytes.next().unwrap_or(0))
}

/// An error in a text that starts at `start`.
fn syntax(error: &serde_json::Error, start: Place) -> ReadError {
    let full = error.to_string();
    let message = full.rsplit_once(" at line ").map_or(&*full, |(message, _)| message);
    let lines = error.line().saturating_sub(1) as u64;
    let indent = if lines == 0 { start.column.map_or(0, |column| column - 1) } else { 0 };
    let place = Place::line(start.line.unwrap_or(1) + lines).column(indent + error.column());
    match message {
        "recursion limit exceeded" => ReadError::limit("levels of nesting", 127),
        _ => ReadError::syntax(format!("not valid JSON: {message}")),
    }
    .at(place)
}

/// Finds the lines of values. It scans each byte once if they are asked for in order.
struct Places<'a> {
    text: &'a str,
    offset: usize,
    line: u64,
    line_start: usize,
}

impl Places<'_> {
    fn of(&mut self, value: &RawValue) -> Place {
        let offset = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        if offset < self.offset {
            (self.offset, self.line, self.line_start) = (0, 1, 0);
        }
        for at in memchr::memchr_iter(b'\n', &self.text.as_bytes()[self.offset..offset]) {
            (self.line, self.line_start) = (self.line + 1, self.offset + at + 1);
        }
        self.offset = offset;
        Place::line(self.line).column(offset - self.line_start + 1)
    }
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

type Entry<'a> = (Cow<'a, str>, &'a RawValue);

/// An object's entries in the file's order, with any repeated keys.
struct Entries<'a>(Vec<Entry<'a>>);

impl<'a> Deserialize<'a> for Entries<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Entries<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Key(key), value)) = map.next_entry()? {
            self.0.push((key, value));
        }
        Ok(self)
    }
}
