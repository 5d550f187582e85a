//! From the rows of a file to each user's items.

use std::{io::Read, path::Path};

use serde_json::Value;

use super::{
    InteractionOptions, Interactions, Numbering,
    layout::{ItemCells, Layout},
    names::{self, ITEM_NAMES},
    stamps::{Dates, Stamp},
    time::{Clock, Time},
    windows::{self, Window},
};
use crate::{
    catalog::{Counting, MAX_ITEMS},
    table::{
        Collect, ColumnRole, Expected, Header, Place, ReadError, ReadErrorKind, Row, Sample,
        Source, Table, list, plain_name,
    },
};

/// The layout is found from this many rows.
const SAMPLE_ROWS: usize = 10_000;
/// What programs write for a missing user.
const NO_USER: [&str; 12] =
    ["", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "None", "(not set)", "\\N"];
/// These may be somebody's name, so they count only where the file has sessions.
const ANONYMOUS: [&str; 6] = ["-1", "-", "none", "anonymous", "guest", "unknown"];

impl InteractionOptions {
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
        let is_column_name = &|name: &str| names::is_column_name(name, self);
        let expected = Expected {
            is_sure_name: Some(&|name| names::is_sure_name(name, self)),
            sample_rows: SAMPLE_ROWS,
            ..Expected::names(is_column_name)
        };
        let mut options = self.reading.file.clone();
        options.header = None;
        let read = source.collect(&options, &expected, |sample| Collector::start(sample, self));
        read.and_then(|(collector, table)| collector.finish(table, &file))
            .map_err(|e| e.in_file(&file))
    }
}

/// One row's item, or in a file of histories its place in [`Collector::windows`].
#[derive(Clone, Copy)]
struct Event {
    value: u32,
    basket: u32,
    readings: [i64; 2],
    rest: f64,
}

struct Collector<'a> {
    options: &'a InteractionOptions,
    layout: Layout,
    width: usize,
    clock: Clock,
    /// The first of the finer times. The others are kept as differences, which an `f64` holds.
    origin: Option<i64>,
    users: Numbering,
    items: Numbering,
    /// By user.
    events: Vec<Vec<Event>>,
    windows: Vec<Vec<u32>>,
    rows: usize,
    count: usize,
    anonymous_rows: usize,
    /// The rows that have neither a user nor a session.
    skipped: Tally,
    /// The lists that start with their user's latest items.
    repeating: Tally,
}

#[derive(Default)]
struct Tally {
    count: usize,
    first: Place,
}

impl Tally {
    fn add(&mut self, row: &Row) {
        if self.count == 0 {
            self.first = row.start.clone();
        }
        self.count += 1;
    }
}

impl Collect for Collector<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        if row.is_empty() {
            return Ok(());
        }
        self.rows += 1;
        let Some(user) = self.user(header, row)? else { return Ok(()) };
        let Time { readings, rest, .. } = self.time(header, row)?;
        let basket = self.layout.basket.map_or(0, |at| crc32fast::hash(row.get(at).as_bytes()));
        self.events.resize_with(self.events.len().max(user + 1), Vec::new);
        let events = &mut self.events[user];
        let mut add = |value| events.push(Event { value, basket, readings, rest });

        let is_ragged = header.delimiter.is_some() && header.names.is_empty() && row.len() > 2;
        if header.delimiter.is_some() && !matches!(self.layout.items, ItemCells::AllBut(_)) {
            header.check_width(row)?;
        }
        let names = |column| {
            let refuse = || ReadError::expected("a list of items", row.get(column));
            item_list(row.get(column)).ok_or_else(|| refuse().at(row.place(header, column)))
        };
        let items: Vec<u32> = match &self.layout.items {
            &ItemCells::One(column) => {
                add(self.items.of(row.filled(header, column, "an item")?));
                return self.count_up(1, row);
            }
            &ItemCells::Window { history, target } => {
                let mut items: Vec<_> =
                    names(history)?.iter().map(|name| self.items.of(name)).collect();
                items.push(self.items.of(row.filled(header, target, "an item")?));
                add(self.windows.len() as u32);
                self.windows.push(items);
                return self.count_up(self.windows[self.windows.len() - 1].len(), row);
            }
            // Past the sample, a row may have its items in cells of their own.
            ItemCells::List(1) if is_ragged && self.width == 2 && !row.get(1).starts_with('[') => {
                row.cells()
                    .skip(1)
                    .filter(|cell| !cell.is_empty())
                    .map(|name| self.items.of(name))
                    .collect()
            }
            &ItemCells::List(column) => {
                names(column)?.iter().map(|name| self.items.of(name)).collect()
            }
            ItemCells::AllBut(others) => {
                let cells = (0..row.len()).filter(|at| !others.contains(at)).map(|at| row.get(at));
                cells.filter(|cell| !cell.is_empty()).map(|name| self.items.of(name)).collect()
            }
        };
        // Such a list has grown by some items, or has slid on by one.
        let repeats = |count: usize| {
            let latest = events.iter().rev().take(count).rev().map(|event| event.value);
            count >= 2 && items.get(..count).is_some_and(|start| latest.eq(start.iter().copied()))
        };
        if repeats(events.len()) || repeats(items.len().saturating_sub(1)) {
            self.repeating.add(row);
        }
        events.extend(items.iter().map(|&value| Event { value, basket, readings, rest }));
        self.count_up(items.len(), row)
    }
}

impl<'a> Collector<'a> {
    fn start(sample: &Sample, options: &'a InteractionOptions) -> Result<Self, ReadError> {
        if sample.rows.is_empty() {
            return Err(ReadError::new(ReadErrorKind::Empty, "the file has no interactions"));
        }
        Ok(Self {
            options,
            layout: Layout::find(sample, options)?,
            width: sample.width,
            clock: Clock::default(),
            origin: None,
            users: Numbering::default(),
            items: Numbering::default(),
            events: Vec::new(),
            windows: Vec::new(),
            rows: 0,
            count: 0,
            anonymous_rows: 0,
            skipped: Tally::default(),
            repeating: Tally::default(),
        })
    }

    fn count_up(&mut self, items: usize, row: &Row) -> Result<(), ReadError> {
        self.count += items;
        match self.count > MAX_ITEMS {
            true => Err(ReadError::limit("interactions", MAX_ITEMS).at(row.start.clone())),
            false => Ok(()),
        }
    }

    /// `None` if the row is skipped for want of one.
    fn user(&mut self, header: &Header, row: &Row) -> Result<Option<usize>, ReadError> {
        let column = self.layout.user.filter(|_| !self.options.test_file);
        let Some(column) = column else { return Ok(Some(self.events.len())) };
        let name = row.get(column);
        let session = self.layout.session.map(|at| row.get(at)).filter(|it| !NO_USER.contains(it));
        let is_anonymous = || ANONYMOUS.iter().any(|word| word.eq_ignore_ascii_case(name));
        let has_one_item =
            matches!(self.layout.items, ItemCells::One(_) | ItemCells::Window { .. });
        let number = match session {
            Some(session) if NO_USER.contains(&name) || is_anonymous() => {
                self.anonymous_rows += 1;
                // No cell starts with a space, so no user has this name.
                self.users.of(&format!(" {session}"))
            }
            // A user with a whole list of items on one row is somebody, whatever the name.
            _ if !name.is_empty() && NO_USER.contains(&name) && has_one_item => {
                self.skipped.add(row);
                return Ok(None);
            }
            _ => self.users.of(row.filled(header, column, "a user")?),
        };
        Ok(Some(number as usize))
    }

    fn time(&mut self, header: &Header, row: &Row) -> Result<Time, ReadError> {
        let Some(columns) = self.layout.time else { return Ok(Time::default()) };
        let order = self.options.reading.date_order;
        let mut time =
            self.clock.read(row.get(columns.main), order, || row.place(header, columns.main))?;
        if let Some(column) = columns.finer {
            let text = row.get(column);
            let finer = Time::of_day(text).or_else(|| Time::parse(text, order));
            let finer = finer
                .ok_or_else(|| ReadError::expected("a time", text).at(row.place(header, column)))?;
            // Of a date with two readings, only the time of day matters here.
            let whole = finer.readings[0].max(finer.readings[1]);
            time.rest = whole.saturating_sub(*self.origin.get_or_insert(whole)) as f64 + finer.rest;
        }
        Ok(time)
    }

    fn finish(mut self, mut table: Table, file: &str) -> Result<Interactions, ReadError> {
        if self.count == 0 {
            let message = match self.skipped.count {
                0 => "expected a user and then items in each row, got no items",
                _ => "no row has a user: give --user-column",
            };
            return Err(ReadError::new(ReadErrorKind::Empty, message));
        }
        table.warnings.append(&mut self.layout.warnings);
        self.describe(&mut table);
        let (reading, mut names) = (self.clock.reading()?, self.items.into_names());
        let by_user = self.events.into_iter().enumerate().filter(|(_, events)| !events.is_empty());
        let is_test_file = self.options.test_file;
        let mut dates = Dates::default();
        let (numbers, users): (Vec<usize>, Vec<Vec<u32>>) = if self.windows.is_empty() {
            let in_order = |(user, mut events): (usize, Vec<Event>)| {
                events.sort_by(|a, b| {
                    a.readings[reading].cmp(&b.readings[reading]).then(a.rest.total_cmp(&b.rest))
                });
                let stamp = |event: &Event| match self.clock.day(event.readings, reading) {
                    Some(day) => Ok(Stamp { day, basket: event.basket }),
                    None => Err(event.readings[reading]),
                };
                dates.add_user(events.iter().map(stamp).collect());
                (user, events.into_iter().map(|event| event.value).collect())
            };
            by_user.map(in_order).unzip()
        } else {
            let mut window = |user: usize, event: Event| Window {
                user,
                items: std::mem::take(&mut self.windows[event.value as usize]),
                time: (event.readings[reading], event.rest),
            };
            let rows = by_user
                .map(|(user, events)| events.into_iter().map(|it| window(user, it)).collect());
            let rows = windows::tidy(rows.collect(), &mut names, &mut table);
            match is_test_file {
                true => rows.into_iter().flatten().map(|row| (row.user, row.items)).unzip(),
                false => {
                    windows::merge(rows, self.options.keeps_users, &mut table).into_iter().unzip()
                }
            }
        };

        let mut given = self.users.into_names();
        let name_of = |user: usize| match given.get_mut(user).map(std::mem::take) {
            Some(session) if session.starts_with(' ') => format!("session{session}"),
            name => name.unwrap_or_else(|| (user + 1).to_string()),
        };
        let user_names = numbers.into_iter().map(name_of).collect();
        let stamps = dates.finish(&mut table);
        let mut counting = Counting::default();
        names.iter().for_each(|name| counting.add(name));
        if let Some(message) =
            self.options.catalog.as_ref().and_then(|items| counting.mismatch(items))
        {
            table.warn(Place::default(), message);
        }
        let interactions = users.iter().map(Vec::len).sum();
        let sequences = if is_test_file { "cases" } else { "users" };
        let counts =
            [(sequences, users.len()), ("interactions", interactions), ("items", names.len())];
        table.report.counts.splice(..0, counts);
        let (warnings, report) = table.finish(file);
        Ok(Interactions {
            names,
            users,
            user_names,
            stamps,
            is_test_file,
            warnings,
            report: Some(report),
        })
    }

    fn describe(&self, table: &mut Table) {
        let role = |column| match self.layout.session == Some(column) && self.anonymous_rows > 0 {
            true => ColumnRole::Session,
            false => self.layout.role(column),
        };
        let is_open =
            matches!(self.layout.items, ItemCells::AllBut(_)) && table.header.names.len() <= 2;
        table.report.add_all(&table.header, if is_open { 2 } else { self.width }, role);
        table.report.notes.extend(is_open.then(|| "each later cell is an item too".into()));
        table.report.notes.extend(self.layout.time.is_none().then(|| "in the file's order".into()));
        table.report.counts.push(("rows", self.rows));
        table.report.count_any("anonymous rows", self.anonymous_rows);
        table.report.count_any("rows skipped", self.skipped.count);
        if let Tally { count: count @ 1.., first } = &self.skipped {
            table.warn(
                first.clone(),
                format!("skipped {count} rows that have no user and no session"),
            );
        }
        if let Tally { count: count @ 1.., first } = &self.repeating {
            let message = format!(
                "{count} lists start with their user's latest items, which then count again"
            );
            table.warn(first.clone(), message);
        }
    }
}

/// The names in a list, with brackets or without. A record in it gives its item.
fn item_list(cell: &str) -> Option<Vec<String>> {
    if !cell.starts_with('[') {
        return Some(list::words(cell).map(String::from).collect());
    }
    let name = |value| match value {
        Value::Object(record) => {
            let under = |usual: &&str| record.iter().find(|(key, _)| plain_name(key) == *usual);
            list::text(ITEM_NAMES.iter().find_map(under)?.1.clone())
        }
        value => list::text(value),
    };
    list::bracketed(cell)?.into_iter().map(name).collect()
}
