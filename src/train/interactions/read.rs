//! From the rows of a file to each user's items.

use std::{io::Read, path::Path};

use super::{
    InteractionOptions, Interactions, Lists, Numbering,
    layout::Layout,
    names,
    stamps::{Dates, Stamp},
    time::{Clock, Time},
    time_columns,
    windows::{self, Window},
};
use crate::{
    catalog::{MAX_ITEMS, renumber, usual::ITEM_KEYS},
    table::{
        Collect, ColumnRole, Expected, FileOptions, Header, ReadError, ReadErrorKind, Readings,
        Row, Sample, Source, Table, Tally, Usual, cell,
    },
    train::known::{Known, Lookup, items_in},
};

/// The readings are first tested against this many rows.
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
        let options =
            FileOptions { header: self.header, flag_prefix: "data-", ..self.reading.file.clone() };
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
    usual_width: usize,
    found: Found,
}

/// What the rows so far hold.
#[derive(Default)]
struct Found {
    clock: Clock,
    /// That of the histories' own times.
    history_clock: Clock,
    /// The first of the finer times. The others are kept as differences, which an `f64` holds.
    origin: Option<i64>,
    users: Numbering,
    items: Numbering,
    /// By user.
    events: Vec<Vec<Event>>,
    windows: Vec<Window>,
    rows: usize,
    count: usize,
    anonymous_rows: usize,
    unchosen_rows: usize,
    has_test_split: bool,
    /// The rows that have neither a user nor a session.
    skipped: Tally,
    /// By user, the length of the latest list.
    latest_list: Vec<usize>,
    /// The lists that follow another of their user, and those of them that overlap it.
    later_lists: usize,
    overlapping_lists: usize,
}

impl Collect for Collector<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        if !self.layout.is_open {
            header.check_width(row, self.usual_width)?;
        }
        if row.is_empty() || !self.is_wanted(header, row)? {
            return Ok(());
        }
        self.found.rows += 1;
        let Some(user) = self.user(header, row)? else { return Ok(()) };
        let Time { readings, rest, .. } = self.time(header, row)?;
        let basket = self.layout.basket.map_or(0, |at| crc32fast::hash(row.get(at).as_bytes()));
        let event = Event { value: 0, basket, readings, rest };
        if user >= self.found.events.len() {
            self.found.events.resize_with(user + 1, Vec::new);
        }
        match self.layout {
            Layout { history: None, is_open: false, has_lists: false, ref items, .. }
                if items.len() == 1 =>
            {
                let value = self.found.items.of(row.filled(header, items[0], "an item")?);
                self.found.events[user].push(Event { value, ..event });
                self.found.count += 1;
            }
            Layout { history: None, .. } if self.options.lists != Some(Lists::Overlapping) => {
                self.push_list(user, event, header, row)?
            }
            _ => self.push_window(user, event, header, row)?,
        }
        match self.found.count > MAX_ITEMS {
            true => Err(ReadError::limit("interactions", MAX_ITEMS).at(row.start.clone())),
            false => Ok(()),
        }
    }
}

impl<'a> Collector<'a> {
    fn start(sample: &Sample, options: &'a InteractionOptions) -> Result<Self, ReadError> {
        if sample.rows.is_empty() {
            return Err(ReadError::new(ReadErrorKind::Empty, "the file has no interactions"));
        }
        let has =
            |name: &str| options.catalog.as_ref().is_some_and(|items| items.find(name).is_some());
        let lookup: Lookup = options.catalog.is_some().then_some(&has);
        let layout = Layout::find(&Known::new(sample, lookup, ITEM_KEYS), options)?;
        Ok(Self {
            options,
            layout,
            width: sample.width,
            usual_width: sample.usual_width(),
            found: Found::default(),
        })
    }

    /// Whether a row's item was chosen. Of a test file with a split called `test`, only that counts.
    fn is_wanted(&mut self, header: &Header, row: &Row) -> Result<bool, ReadError> {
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
        let grade = cell::parse_grade(row.get(column))
            .ok_or_else(|| row.refusal(header, column, "a grade"))?;
        self.found.unchosen_rows += usize::from(grade <= 0.0);
        Ok(grade > 0.0)
    }

    /// The items in a cell that may hold several.
    fn list(&mut self, header: &Header, row: &Row, column: usize) -> Result<Vec<u32>, ReadError> {
        let cell = row.get(column);
        if self.options.catalog.as_ref().is_some_and(|items| items.find(cell).is_some()) {
            return Ok(vec![self.found.items.of(cell)]);
        }
        let names = items_in(cell, ITEM_KEYS)
            .ok_or_else(|| row.refusal(header, column, "a list of items"))?;
        let mut items: Vec<_> = names.iter().map(|name| self.found.items.of(name)).collect();
        if self.options.lists == Some(Lists::NewestFirst) && self.layout.times.is_none() {
            items.reverse();
        }
        Ok(items)
    }

    /// A row's own items.
    fn items(&mut self, header: &Header, row: &Row) -> Result<Vec<u32>, ReadError> {
        let later = if self.layout.is_open { 2..row.len() } else { 0..0 };
        let (mut items, is_alone) = (Vec::new(), later.is_empty());
        for column in self.layout.items.clone().into_iter().chain(later) {
            if self.layout.has_lists && is_alone {
                items.extend(self.list(header, row, column)?);
            } else if !row.get(column).is_empty() {
                items.push(self.found.items.of(row.filled(header, column, "an item")?));
            }
        }
        if self.options.lists == Some(Lists::NewestFirst) && !(self.layout.has_lists && is_alone) {
            items.reverse();
        }
        Ok(items)
    }

    /// Gives each of `items` its time from the row's list of them, which may have `spare` more.
    fn timed(
        &mut self,
        items: &[u32],
        spare: usize,
        event: Event,
        header: &Header,
        row: &Row,
    ) -> Result<Vec<Event>, ReadError> {
        let mut events: Vec<_> = items.iter().map(|&value| Event { value, ..event }).collect();
        let Some(column) = self.layout.times else { return Ok(events) };
        let times = time_columns::listed(row.get(column))
            .filter(|all| all.len() == items.len() || all.len() == items.len() + spare);
        let what = format!("a time for each of {} items", items.len());
        let times = times.ok_or_else(|| {
            row.refusal(header, column, &what).advising("--in-order reads no times")
        })?;
        let clock = if self.layout.time.is_some() {
            &mut self.found.history_clock
        } else {
            &mut self.found.clock
        };
        for (event, text) in events.iter_mut().zip(times) {
            let time =
                clock.read(&text, self.options.reading.date_order, || row.place(header, column))?;
            (event.readings, event.rest) = (time.readings, time.rest);
        }
        // Where the newest is first, so it is among items of one time.
        let goes_back = |a: &Event, b: &Event| (a.readings, a.rest) >= (b.readings, b.rest);
        if events.is_sorted_by(goes_back) && !events.is_sorted_by(|a, b| goes_back(b, a)) {
            events.reverse();
        }
        Ok(events)
    }

    fn push_list(
        &mut self,
        user: usize,
        event: Event,
        header: &Header,
        row: &Row,
    ) -> Result<(), ReadError> {
        let items = self.items(header, row)?;
        let events = self.timed(&items, 0, event, header, row)?;
        let Found { events: all, latest_list, .. } = &mut self.found;
        latest_list.resize(all.len(), 0);
        let values = |events: &[Event]| Vec::from_iter(events.iter().map(|event| event.value));
        let (old, new) =
            (values(&all[user][all[user].len() - latest_list[user]..]), values(&events));
        latest_list[user] = new.len();
        all[user].extend(events);
        self.found.count += new.len();
        // Such a list has grown from the other, or has slid on by an item.
        let goes_on = |a: &[u32], b: &[u32]| {
            a.len() > 1 && b.starts_with(a) || a.len() > 2 && b.starts_with(&a[1..])
        };
        self.found.later_lists += usize::from(old.len() > 1);
        self.found.overlapping_lists += usize::from(goes_on(&old, &new) || goes_on(&new, &old));
        Ok(())
    }

    fn push_window(
        &mut self,
        user: usize,
        event: Event,
        header: &Header,
        row: &Row,
    ) -> Result<(), ReadError> {
        let mut targets = self.items(header, row)?;
        let history = match self.layout.history {
            Some(_) if targets.is_empty() && (!self.layout.has_lists || self.options.test_file) => {
                return Err(row.refusal(header, self.layout.items[0], "an item"));
            }
            Some(column) => self.list(header, row, column)?,
            None => std::mem::take(&mut targets),
        };
        let mut history = self.timed(&history, targets.len(), event, header, row)?;
        if self.layout.times.is_some() {
            let Found { history_clock, clock, .. } = &self.found;
            sort(
                &mut history,
                if self.layout.time.is_some() { history_clock } else { clock }.reading()?,
            );
        }
        let items: Vec<_> =
            history.iter().map(|event| event.value).chain(targets.iter().copied()).collect();
        self.found.count += items.len();
        if !items.is_empty() {
            self.found.events[user].push(Event { value: self.found.windows.len() as u32, ..event });
            self.found.windows.push(Window {
                items,
                targets: targets.len().max(1),
                time: (0, 0.0),
                user,
            });
        }
        Ok(())
    }

    /// `None` if the row is skipped for want of one.
    fn user(&mut self, header: &Header, row: &Row) -> Result<Option<usize>, ReadError> {
        let column = self.layout.user.filter(|_| !self.options.test_file);
        let Some(column) = column else { return Ok(Some(self.found.events.len())) };
        let name = row.get(column);
        let session = self.layout.session.map(|at| row.get(at)).filter(|it| !NO_USER.contains(it));
        let is_anonymous = || ANONYMOUS.iter().any(|word| word.eq_ignore_ascii_case(name));
        let has_one_item =
            self.layout.history.is_some() || !(self.layout.has_lists || self.layout.is_open);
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
            _ => self.found.users.of(row.filled(header, column, "a user")?),
        };
        Ok(Some(number as usize))
    }

    fn time(&mut self, header: &Header, row: &Row) -> Result<Time, ReadError> {
        let Some(columns) = self.layout.time else { return Ok(Time::default()) };
        let order = self.options.reading.date_order;
        let mut time = self
            .found
            .clock
            .read(row.get(columns.main), order, || row.place(header, columns.main))?;
        if let Some(column) = columns.finer {
            let text = row.get(column);
            let finer = Time::of_day(text).or_else(|| Time::parse(text, order));
            let finer = finer.ok_or_else(|| row.refusal(header, column, "a time"))?;
            // Of a date with two readings, only the time of day matters here.
            let whole = finer.readings[0].max(finer.readings[1]);
            time.rest =
                whole.saturating_sub(*self.found.origin.get_or_insert(whole)) as f64 + finer.rest;
        }
        Ok(time)
    }

    fn finish(self, mut table: Table, file: &str) -> Result<Interactions, ReadError> {
        self.describe(&mut table);
        let Self { options, found, .. } = self;
        if found.count == 0 {
            let message = match (found.skipped.count, found.unchosen_rows) {
                (0, 0) => "expected a user and then items in each row, got no items",
                (0, _) => "no row has a grade above 0",
                _ => "no row has a user: give --user-column",
            };
            return Err(ReadError::new(ReadErrorKind::Empty, message));
        }
        let do_overlap =
            found.overlapping_lists > 0 && found.overlapping_lists * 2 >= found.later_lists;
        Readings::of("a user's lists, which start with items of the list before,")
            .or(
                do_overlap && options.lists.is_none(),
                (),
                "pieces of one sequence",
                "--lists overlapping",
            )
            .or(true, (), "all new", "--lists as-written")
            .settle()?;
        let Found { clock, mut windows, .. } = found;
        let (reading, mut names) = (clock.reading()?, found.items.into_names());
        let by_user = found.events.into_iter().enumerate().filter(|(_, events)| !events.is_empty());
        let (mut dates, mut sequences) = (Dates::default(), Vec::new());
        if windows.is_empty() {
            for (user, mut events) in by_user {
                sort(&mut events, reading);
                let stamp = |event: &Event| match clock.day(event.readings, reading) {
                    Some(day) => Ok(Stamp { day, basket: event.basket }),
                    None => Err(event.readings[reading]),
                };
                dates.add_user(events.iter().map(stamp).collect());
                sequences.push((user, events.iter().map(|event| event.value).collect()));
            }
        } else {
            let mut window = |event: Event| Window {
                time: (event.readings[reading], event.rest),
                ..std::mem::take(&mut windows[event.value as usize])
            };
            let mut rows = Vec::from_iter(
                by_user.map(|(_, events)| Vec::from_iter(events.into_iter().map(&mut window))),
            );
            let is_as_written = options.lists == Some(Lists::AsWritten);
            if !is_as_written {
                windows::tidy(&mut rows, &mut names, &mut table);
            }
            sequences = match options.test_file {
                true => rows.iter().flatten().flat_map(Window::cases).collect(),
                false => windows::merge(rows, options.keeps_users || is_as_written, &mut table)?,
            };
        }
        if let Some(items) = &options.catalog {
            renumber(names.iter_mut().collect(), options.count_from, items)?;
        }

        let (numbers, users): (Vec<usize>, Vec<Vec<u32>>) = sequences.into_iter().unzip();
        let given = found.users.into_names();
        let name_of = |user: usize| match given.get(user) {
            Some(session) if session.starts_with(' ') => format!("session{session}"),
            name => name.cloned().unwrap_or_else(|| (user + 1).to_string()),
        };
        let user_names = numbers.into_iter().map(name_of).collect();
        let (stamps, is_test_file) = (dates.finish(&mut table), options.test_file);
        let counts = [
            (if is_test_file { "cases" } else { "users" }, users.len()),
            ("interactions", users.iter().map(Vec::len).sum()),
            ("items", names.len()),
        ];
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
        let (layout, found) = (&self.layout, &self.found);
        let role = |column| match layout.session == Some(column) && found.anonymous_rows > 0 {
            true => ColumnRole::Session,
            false => layout.role(column),
        };
        table.report.add_all(&table.header, if layout.is_open { 2 } else { self.width }, role);
        table.report.notes.extend(
            (layout.is_open && self.width > 2).then(|| "each later cell is an item too".into()),
        );
        if layout.time.is_none() && layout.times.is_none() {
            table.note("in the file's order");
        }
        table.report.counts.push(("rows", found.rows));
        table.report.count_any("anonymous rows", found.anonymous_rows);
        table.report.count_any("rows not chosen", found.unchosen_rows);
        table.skipped(&found.skipped, "rows that have no user and no session");
    }
}

/// Events of one time keep their order.
fn sort(events: &mut [Event], reading: usize) {
    events.sort_by(|a, b| {
        a.readings[reading].cmp(&b.readings[reading]).then(a.rest.total_cmp(&b.rest))
    });
}
