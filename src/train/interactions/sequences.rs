//! From what a log's rows say to each user's items, in order.

use super::{
    InteractionOptions, Interactions, Numbering,
    stamps::{Dates, Stamp},
    time::Clock,
    windows::{self, Window},
};
use crate::{
    catalog::renumber,
    table::{ReadError, Readings, Result, Table, Tally},
};

/// One item, or in a file of histories a row's place in [`Found::windows`].
#[derive(Clone, Copy)]
pub(super) struct Event {
    pub value: u32,
    pub basket: u32,
    pub readings: [i64; 2],
    pub rest: f64,
}

/// What the rows so far hold.
#[derive(Default)]
pub(super) struct Found {
    /// For the times that order the log, and for those within histories beside them.
    pub clocks: [Clock; 2],
    /// The first of the finer times. The others are kept as differences, which an `f64` holds.
    pub origin: Option<i64>,
    pub users: Numbering,
    pub items: Numbering,
    /// By user.
    pub events: Vec<Vec<Event>>,
    pub windows: Vec<Window>,
    pub count: usize,
    pub rows: usize,
    pub anonymous_rows: usize,
    pub unchosen_rows: usize,
    pub has_test_split: bool,
    /// The rows that have neither a user nor a session.
    pub skipped: Tally,
    /// By user, the latest list.
    pub lists: Vec<Vec<u32>>,
    /// The lists that follow another of their user, and those of them that overlap it.
    pub later_lists: usize,
    pub overlapping_lists: usize,
}

impl Found {
    #[inline]
    pub fn add(&mut self, user: usize, events: &[Event]) {
        self.events.resize_with(self.events.len().max(user + 1), Vec::new);
        self.events[user].extend_from_slice(events);
        self.count += events.len();
    }

    pub fn add_list(&mut self, user: usize, events: &[Event]) {
        self.add(user, events);
        self.lists.resize(self.events.len(), Vec::new());
        let old =
            std::mem::replace(&mut self.lists[user], events.iter().map(|it| it.value).collect());
        // Such a list has grown from the other, or has slid on by an item.
        let goes_on = |a: &[u32], b: &[u32]| {
            a.len() > 1 && b.starts_with(a) || a.len() > 2 && b.starts_with(&a[1..])
        };
        self.later_lists += usize::from(old.len() > 1);
        self.overlapping_lists +=
            usize::from(goes_on(&old, &self.lists[user]) || goes_on(&self.lists[user], &old));
    }

    /// Without `targets`, the last item of the history is one.
    pub fn add_window(&mut self, user: usize, event: Event, mut items: Vec<u32>, targets: &[u32]) {
        items.extend(targets);
        if !items.is_empty() {
            self.add(user, &[Event { value: self.windows.len() as u32, ..event }]);
            self.count += items.len() - 1;
            self.windows.push(Window {
                items,
                targets: targets.len().max(1),
                time: (0, 0.0),
                user,
            });
        }
    }

    pub fn finish(
        mut self,
        options: &InteractionOptions,
        mut table: Table,
    ) -> Result<Interactions> {
        if self.count == 0 {
            return Err(match (self.skipped.count, self.unchosen_rows) {
                (0, 0) => ReadError::empty("items after its users"),
                (0, _) => ReadError::empty("row with a grade above 0"),
                _ => ReadError::empty("row with a user").advising("give --user-column"),
            });
        }
        let do_overlap =
            options.lists.is_none() && self.overlapping_lists * 2 >= self.later_lists.max(1);
        Readings::of("a user's lists, which start with items of the list before,")
            .or(do_overlap, (), "pieces of one sequence", "--lists overlapping")
            .or(true, (), "all new", "--lists as-written")
            .settle()?;
        let (reading, mut names) = (self.clocks[0].reading()?, self.items.names);
        let (mut dates, mut sequences, mut rows) = (Dates::default(), Vec::new(), Vec::new());
        for (user, mut events) in self.events.into_iter().enumerate().filter(|it| !it.1.is_empty())
        {
            if self.windows.is_empty() {
                sort(&mut events, reading);
                let stamp = |event: &Event| match self.clocks[0].day(event.readings, reading) {
                    Some(day) => Ok(Stamp { day, basket: event.basket }),
                    None => Err(event.readings[reading]),
                };
                dates.add_user(events.iter().map(stamp).collect());
                sequences.push((user, events.iter().map(|event| event.value).collect()));
            } else {
                let window = |event: &Event| Window {
                    time: (event.readings[reading], event.rest),
                    ..std::mem::take(&mut self.windows[event.value as usize])
                };
                rows.push(Vec::from_iter(events.iter().map(window)));
            }
        }
        if !rows.is_empty() {
            sequences = windows::sequences(rows, &mut names, options, &mut table)?;
        }
        if let Some(items) = &options.catalog {
            renumber(names.iter_mut().collect(), options.count_from, items)?;
        }

        let given = self.users.names;
        let named = |(user, items): (usize, Vec<u32>)| match given.get(user) {
            Some(session) if session.starts_with(' ') => (format!("session{session}"), items),
            name => (name.cloned().unwrap_or_else(|| (user + 1).to_string()), items),
        };
        let (user_names, users): (_, Vec<_>) = sequences.into_iter().map(named).unzip();
        let (stamps, is_test_file) = (dates.finish(&mut table), options.test_file);
        table.report.counts.extend([
            (if is_test_file { "cases" } else { "users" }, users.len()),
            ("interactions", users.iter().map(Vec::len).sum()),
            ("items", names.len()),
            ("rows", self.rows),
        ]);
        table.report.count_any("anonymous rows", self.anonymous_rows);
        table.report.count_any("rows not chosen", self.unchosen_rows);
        table.skipped(&self.skipped, "rows that have no user and no session");
        let (warnings, report) = table.finish();
        let report = Some(report);
        Ok(Interactions { names, users, user_names, stamps, is_test_file, warnings, report })
    }
}

/// Events of one time keep their order.
pub(super) fn sort(events: &mut [Event], reading: usize) {
    let whole = |event: &Event| event.readings[reading];
    events.sort_by(|a, b| whole(a).cmp(&whole(b)).then(a.rest.total_cmp(&b.rest)));
}
