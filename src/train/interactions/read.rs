//! What each row of a log says.

use std::{io::Read, path::Path};

use super::{
    InteractionOptions, Interactions, Lists,
    layout::Layout,
    names,
    sequences::{Event, Found, sort},
    time::Time,
    time_columns,
};
use crate::{
    catalog::{MAX_ITEMS, usual::ITEM_KEYS},
    table::{
        Collect, ColumnRole, Expected, FileOptions, Line, ReadError, Result, Sample, Source, Table,
        Usual, cell,
    },
    train::known::{Columns, Lookup, items_in},
};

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

    /// Reads a log from a stream. `name` identifies the stream in messages, and its extension gives
    /// the format.
    pub fn read_from(&self, reader: impl Read, name: &str) -> Result<Interactions, ReadError> {
        self.read_source(Source::new(reader, name)?)
    }

    fn read_source(&self, source: Source) -> Result<Interactions> {
        let columns =
            [&self.user_column, &self.item_column, &self.history_column, &self.time_column];
        let chosen = columns.into_iter().chain([&self.basket_column]).flatten().collect();
        let (names, words) = (names::ALL_NAMES.into(), Some(names::WORDS));
        let expected = Expected { names, chosen, words, ..Expected::default() };
        let options =
            FileOptions { header: self.header, flag_prefix: "data-", ..self.reading.file.clone() };
        source.collect(&options, &expected, |sample| Collector::start(sample, self))
    }
}

struct Collector<'a> {
    options: &'a InteractionOptions,
    layout: Layout,
    width: usize,
    usual_width: usize,
    found: Found,
}

impl Collect for Collector<'_> {
    type Output = Interactions;

    fn push(&mut self, row: Line) -> Result<()> {
        if !self.layout.is_open {
            row.check_width(self.usual_width)?;
        }
        if row.is_empty() || !self.is_wanted(row)? {
            return Ok(());
        }
        self.found.rows += 1;
        let Some(user) = self.user(row)? else { return Ok(()) };
        let Time { readings, rest, .. } = self.time(row)?;
        let basket = self.layout.basket.map_or(0, |at| crc32fast::hash(row.get(at).as_bytes()));
        let event = Event { value: 0, basket, readings, rest };
        if self.layout.has_one_item() {
            let value = self.found.items.of(row.filled(self.layout.items[0], "an item")?);
            self.found.add(user, &[Event { value, ..event }]);
        } else if self.layout.history.is_some() || self.options.lists == Some(Lists::Overlapping) {
            self.push_window(user, event, row)?;
        } else {
            let items = self.items(row)?;
            let events = self.timed(&items, 0, event, row)?;
            self.found.add_list(user, &events);
        }
        match self.found.count > MAX_ITEMS {
            true => Err(ReadError::limit("interactions", MAX_ITEMS).at(row.start.clone())),
            false => Ok(()),
        }
    }

    fn finish(self, mut table: Table) -> Result<Interactions> {
        let Self { layout, found, .. } = self;
        let role = |column| match layout.session == Some(column) && found.anonymous_rows > 0 {
            true => ColumnRole::Session,
            false => layout.role(column),
        };
        let width = if layout.is_open { layout.items[0] + 1 } else { self.width };
        table.report.add_all(&table.header, width, role);
        if self.width > width {
            table.note("each later cell is an item too");
        }
        if layout.time.is_none() && layout.times.is_none() {
            table.note("in the file's order");
        }
        found.finish(self.options, table)
    }
}

impl<'a> Collector<'a> {
    fn start(sample: &Sample, options: &'a InteractionOptions) -> Result<Self> {
        let items = options.catalog.as_ref();
        let has = |name: &str| items.is_some_and(|items| items.find(name).is_some());
        let lookup: Lookup = items.is_some().then_some(&has);
        let layout = Layout::find(&mut Columns::new(sample, lookup, ITEM_KEYS), options)?;
        let (width, usual_width) = (sample.width, sample.usual_width());
        Ok(Self { options, layout, width, usual_width, found: Found::default() })
    }

    /// Whether a row's item was chosen. Of a test file with a split called `test`, only that counts.
    fn is_wanted(&mut self, row: Line) -> Result<bool> {
        if let Some(column) = self.layout.split {
            let is_test = Usual("test").has(row.get(column));
            if is_test && !self.found.has_test_split {
                self.found = Found { has_test_split: true, ..Found::default() };
            }
            if !is_test && self.found.has_test_split {
                return Ok(false);
            }
        }
        let Some(column) = self.layout.grade else { return Ok(true) };
        let grade =
            cell::parse_grade(row.get(column)).ok_or_else(|| row.refusal(column, "a grade"))?;
        self.found.unchosen_rows += usize::from(grade <= 0.0);
        Ok(grade > 0.0)
    }

    /// The items in these cells, which may be `lists`.
    fn items_at(
        &mut self,
        row: Line,
        columns: impl Iterator<Item = usize>,
        lists: bool,
    ) -> Result<Vec<u32>> {
        let (mut items, numbers) = (Vec::new(), &mut self.found.items);
        for column in columns.filter(|&at| !row.get(at).is_empty()) {
            let (cell, catalog) = (row.get(column), self.options.catalog.as_ref());
            if !lists || catalog.is_some_and(|items| items.find(cell).is_some()) {
                items.push(numbers.of(row.filled(column, "an item")?));
                continue;
            }
            let names =
                items_in(cell, ITEM_KEYS).ok_or_else(|| row.refusal(column, "a list of items"))?;
            items.extend(names.iter().map(|name| numbers.of(name)));
        }
        if self.options.lists == Some(Lists::NewestFirst) && self.layout.times.is_none() {
            items.reverse();
        }
        Ok(items)
    }

    /// A row's own items.
    fn items(&mut self, row: Line) -> Result<Vec<u32>> {
        match self.layout.is_open && row.len() > self.layout.items[0] + 1 {
            true => self.items_at(row, self.layout.items[0]..row.len(), false),
            false => {
                self.items_at(row, self.layout.items.clone().into_iter(), self.layout.has_lists)
            }
        }
    }

    /// Gives each of `items` its time from the row's list of them, which may have `spare` more.
    fn timed(&mut self, items: &[u32], spare: usize, at: Event, row: Line) -> Result<Vec<Event>> {
        let mut events: Vec<_> = items.iter().map(|&value| Event { value, ..at }).collect();
        let Some(column) = self.layout.times else { return Ok(events) };
        let times = time_columns::listed(row.get(column)).unwrap_or_default();
        if times.len() != items.len() && times.len() != items.len() + spare {
            let error = row.refusal(column, &format!("a time for each of {} items", items.len()));
            return Err(error.advising("--in-order reads no times"));
        }
        let clock = &mut self.found.clocks[usize::from(self.layout.time.is_some())];
        for (event, text) in events.iter_mut().zip(times) {
            let time = clock.read(&text, self.options.reading.date_order, || row.place(column))?;
            (event.readings, event.rest) = (time.readings, time.rest);
        }
        // Where the newest is first, so it is among items of one time.
        let goes_back = |a: &Event, b: &Event| (a.readings, a.rest) >= (b.readings, b.rest);
        if events.is_sorted_by(goes_back) && !events.is_sorted_by(|a, b| goes_back(b, a)) {
            events.reverse();
        }
        Ok(events)
    }

    fn push_window(&mut self, user: usize, event: Event, row: Line) -> Result<()> {
        let (history, targets) = match self.layout.history {
            Some(column) => (self.items_at(row, [column].into_iter(), true)?, self.items(row)?),
            None => (self.items(row)?, Vec::new()),
        };
        let needs_target = self.options.test_file || !self.layout.has_lists && !self.layout.is_open;
        if targets.is_empty() && needs_target {
            return Err(row.refusal(self.layout.items[0], "an item"));
        }
        let mut history = self.timed(&history, targets.len(), event, row)?;
        if self.layout.times.is_some() {
            sort(
                &mut history,
                self.found.clocks[usize::from(self.layout.time.is_some())].reading()?,
            );
        }
        self.found.add_window(user, event, history.iter().map(|it| it.value).collect(), &targets);
        Ok(())
    }

    /// `None` if the row is skipped for want of one.
    fn user(&mut self, row: Line) -> Result<Option<usize>> {
        let column = self.layout.user.filter(|_| !self.options.test_file);
        let Some(column) = column else { return Ok(Some(self.found.events.len())) };
        let name = row.get(column);
        let session = self.layout.session.map(|at| row.get(at)).filter(|it| !NO_USER.contains(it));
        let is_anonymous = || ANONYMOUS.iter().any(|word| word.eq_ignore_ascii_case(name));
        let has_one_item = self.layout.history.is_some() || self.layout.has_one_item();
        let number = match session {
            Some(session) if NO_USER.contains(&name) || is_anonymous() => {
                self.found.anonymous_rows += 1;
                // No cell starts with a space, so no user has this name.
                self.found.users.of(&format!(" {session}"))
            }
            // A user with a whole list of items on one row is somebody, whatever the name.
            _ if !name.is_empty() && NO_USER.contains(&name) && has_one_item => {
                self.found.skipped.add(name, row);
                return Ok(None);
            }
            _ => self.found.users.of(row.filled(column, "a user")?),
        };
        Ok(Some(number as usize))
    }

    fn time(&mut self, row: Line) -> Result<Time> {
        let Some(columns) = self.layout.time else { return Ok(Time::default()) };
        let order = self.options.reading.date_order;
        let mut time =
            self.found.clocks[0].read(row.get(columns.main), order, || row.place(columns.main))?;
        if let Some(column) = columns.finer {
            let text = row.get(column);
            let finer = Time::of_day(text).or_else(|| Time::parse(text, order));
            let finer = finer.ok_or_else(|| row.refusal(column, "a time"))?;
            // Of a date with two readings, only the time of day matters here.
            let whole = finer.readings[0].max(finer.readings[1]);
            time.rest =
                whole.saturating_sub(*self.found.origin.get_or_insert(whole)) as f64 + finer.rest;
        }
        Ok(time)
    }
}
