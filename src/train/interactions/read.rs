//! From the rows of a file to each user's items.

use std::{io::Read, path::Path};

use super::{
    Interactions, Numbering,
    layout::{self, ItemCells, Layout},
    time::{Clock, Time},
};
use crate::catalog::{
    DateOrder, MAX_ITEMS, ReadError, ReadErrorKind, ReadOptions, ReadWarning,
    input::{Expected, Header, Row, Source},
};

/// The layout is found from this many rows.
const SAMPLE_ROWS: usize = 10_000;

/// How to read [`Interactions`]. Whatever is not set is found from the file.
///
/// A column is given by its name, in any letter case, or by its number from 1.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct InteractionOptions {
    pub(super) reading: ReadOptions,
    pub(super) user_column: Option<String>,
    pub(super) item_column: Option<String>,
    pub(super) time_column: Option<String>,
    pub(super) sequences: bool,
}

impl InteractionOptions {
    /// Options that leave everything to be found from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the format, encoding, delimiter and [`DateOrder`] from `reading`.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Sets the column of users.
    pub fn user_column(self, column: impl Into<String>) -> Self {
        Self { user_column: Some(column.into()), ..self }
    }

    /// Sets the column of items.
    pub fn item_column(self, column: impl Into<String>) -> Self {
        Self { item_column: Some(column.into()), ..self }
    }

    /// Sets the column of times, which are numbers or dates. Equal times keep the file's order.
    pub fn time_column(self, column: impl Into<String>) -> Self {
        Self { time_column: Some(column.into()), ..self }
    }

    /// Reads each line as a user and then items, even if the file looks like a table.
    pub fn sequences(self) -> Self {
        Self { sequences: true, ..self }
    }

    /// Reads a file, or standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Interactions, ReadError> {
        self.read_source(Source::open(path.as_ref())?)
    }

    /// Reads a stream. `name` stands for it in messages, and its ending tells the format.
    pub fn read_from(&self, reader: impl Read, name: &str) -> Result<Interactions, ReadError> {
        self.read_source(Source::new(reader, name)?)
    }

    fn read_source(&self, source: Source) -> Result<Interactions, ReadError> {
        let file = source.name().to_owned();
        let is_column_name = &|name: &str| layout::is_column_name(name, self);
        let expected = Expected::names(is_column_name);
        let (mut header, mut sample) = (Header::default(), Vec::new());
        let mut collector: Option<Collector> = None;
        let reading = self.reading.clone().header(false);
        let mut warnings = source.read_rows(&reading, &expected, &mut |latest, row| {
            if let Some(collector) = &mut collector {
                return collector.push(row);
            }
            if sample.is_empty() || latest.names.len() > header.names.len() {
                header = latest.clone();
            }
            sample.push(row.clone());
            if sample.len() == SAMPLE_ROWS {
                collector = Some(Collector::start(header.clone(), &sample, self)?);
            }
            Ok(())
        })?;
        let collector = collector.map_or_else(|| Collector::start(header, &sample, self), Ok);
        let mut read = collector.and_then(Collector::finish).map_err(|e| e.in_file(&file))?;
        warnings.extend(read.warnings.drain(..).map(|warning| warning.in_file(&file)));
        Ok(Interactions { warnings, ..read })
    }
}

struct Collector {
    header: Header,
    layout: Layout,
    date_order: Option<DateOrder>,
    clock: Clock,
    users: Numbering,
    items: Numbering,
    /// Each user's items, with [`Time::readings`].
    events: Vec<Vec<(u32, [f64; 2])>>,
    count: usize,
    warnings: Vec<ReadWarning>,
}

impl Collector {
    fn start(
        mut header: Header,
        mut rows: &[Row],
        options: &InteractionOptions,
    ) -> Result<Self, ReadError> {
        let mut warnings = Vec::new();
        if let Some(at) = layout::locate_header(rows, options).filter(|_| header.names.is_empty()) {
            header.names = rows[at].cells().map(String::from).collect();
            if at > 0 {
                let message = "took this for the header, and skipped what is above it";
                warnings.push(ReadWarning::new(rows[at].start.clone(), message));
            }
            rows = &rows[at + 1..];
        }
        if rows.is_empty() {
            return Err(ReadError::new(ReadErrorKind::Empty, "the file has no interactions"));
        }
        let mut collector = Self {
            layout: Layout::find(&header, rows, options, &mut warnings)?,
            header,
            date_order: options.reading.date_order,
            clock: Clock::default(),
            users: Numbering::default(),
            items: Numbering::default(),
            events: Vec::new(),
            count: 0,
            warnings,
        };
        rows.iter().try_for_each(|row| collector.push(row))?;
        Ok(collector)
    }

    fn push(&mut self, row: &Row) -> Result<(), ReadError> {
        let header = &self.header;
        // Files that were joined each bring their header.
        if row.is_empty() || row.cells().eq(header.names.iter().map(String::as_str)) {
            return Ok(());
        }
        let filled = |column, what| match row.get(column) {
            "" => Err(ReadError::expected(what, "").at(row.place(header, column))),
            cell => Ok(cell),
        };
        let user = match self.layout.user {
            Some(column) => self.users.of(filled(column, "a user")?) as usize,
            None => self.events.len(),
        };
        let time = match self.layout.time {
            Some(at) => self.clock.read(row.get(at), self.date_order, || row.place(header, at))?,
            None => Time::default(),
        };
        self.events.resize_with(self.events.len().max(user + 1), Vec::new);
        let mut add = |name: &str| {
            self.events[user].push((self.items.of(name), time.readings));
            self.count += 1;
        };
        let is_ragged_text = header.delimiter.is_some() && header.names.is_empty();
        match self.layout.items {
            ItemCells::One(column) => {
                header.delimiter.map_or(Ok(()), |_| header.check_width(row))?;
                add(filled(column, "an item")?);
            }
            ItemCells::List(column)
                if !is_ragged_text || row.len() <= 2 || row.get(column).starts_with('[') =>
            {
                header.delimiter.map_or(Ok(()), |_| header.check_width(row))?;
                let cell = row.get(column);
                let refuse =
                    || ReadError::expected("a list of items", cell).at(row.place(header, column));
                list(cell).ok_or_else(refuse)?.iter().for_each(|name| add(name));
            }
            _ => {
                let columns = (0..row.len()).filter(|column| !self.layout.others.contains(column));
                columns.map(|column| row.get(column)).filter(|cell| !cell.is_empty()).for_each(add);
            }
        }
        if self.count > MAX_ITEMS {
            return Err(ReadError::limit("interactions", MAX_ITEMS).at(row.start.clone()));
        }
        Ok(())
    }

    fn finish(self) -> Result<Interactions, ReadError> {
        if self.count == 0 {
            let message = "expected a user and then items in each row, got no items";
            return Err(ReadError::new(ReadErrorKind::Empty, message));
        }
        let reading = self.clock.reading()?;
        let users =
            self.events.into_iter().filter(|events| !events.is_empty()).map(|mut events| {
                events.sort_by(|a, b| a.1[reading].total_cmp(&b.1[reading]));
                events.into_iter().map(|(item, _)| item).collect()
            });
        let (names, warnings) = (self.items.into_names(), self.warnings);
        Ok(Interactions { names, users: users.collect(), warnings })
    }
}

/// The names in a JSON list, in a list as Python or NumPy prints it, or between spaces or commas.
fn list(cell: &str) -> Option<Vec<String>> {
    use serde_json::Value;
    let name = |value| match value {
        Value::String(name) => Some(name.trim().into()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    };
    if let Ok(values) = serde_json::from_str::<Vec<Value>>(cell) {
        return values.into_iter().map(name).collect();
    }
    let inner = cell.strip_prefix('[').map_or(Some(cell), |rest| rest.strip_suffix(']'))?;
    Some(match inner.trim_start().starts_with('\'') {
        true => inner.split('\'').skip(1).step_by(2).map(String::from).collect(),
        false => {
            let words = inner.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|'));
            words.filter(|word| !word.is_empty()).map(String::from).collect()
        }
    })
}
