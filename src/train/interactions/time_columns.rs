//! Which columns order a log.

use super::{InteractionOptions, layout::Layout, names, time::Time};
use crate::table::{ReadError, Sample, Usual, cell::DateOrder, list, plainest};

const DAYS: Usual = Usual("date day eventdate invoicedate");
/// The names of numbers that order the rows of one day.
const WITHIN_DAY: Usual = Usual("time ts timestamp timeframe hourmin hour timems ms");
/// `05:30` under such a name is not a time of day.
const DURATIONS: Usual =
    Usual("duration length elapsed watch play dwell spent read gap diff delta interval");
/// A date with such a word in its name belongs to the item or the user.
const OTHER_DATES: Usual = Usual("release publish birth signup regist expir");

#[derive(Clone, Copy)]
pub(super) struct TimeColumns {
    pub main: usize,
    /// It orders the rows of one day.
    pub finer: Option<usize>,
}

/// What a column's cells look like.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// `2024-01-05` or `20240105`
    Day,
    /// `2024-01-05 09:30` or `1704447000`
    Moment,
    /// `09:30`
    TimeOfDay,
    Number,
    Other,
}

impl Kind {
    fn of(sample: &Sample, column: usize) -> Self {
        let of_cell = |cell: &str| match Time::parse(cell, None) {
            Some(time) if time.days().is_none() => Self::Number,
            Some(time) if time.is_date && !cell.contains(':') => Self::Day,
            Some(time) if !time.is_date && time.readings[0] < 100_000_000 => Self::Day,
            Some(_) => Self::Moment,
            None if Time::of_day(cell).is_some() => Self::TimeOfDay,
            None => Self::Other,
        };
        if DURATIONS.is_in(sample.header.name(column)) {
            return Self::Other;
        }
        let kinds: Vec<_> = sample.cells(column).take(200).map(of_cell).collect();
        let most = |wanted: &[Self]| {
            kinds.iter().filter(|kind| wanted.contains(kind)).count() * 10 > kinds.len() * 9
        };
        match () {
            () if most(&[Self::Day]) => Self::Day,
            () if most(&[Self::Day, Self::Moment]) => Self::Moment,
            () if most(&[Self::TimeOfDay]) => Self::TimeOfDay,
            () if most(&[Self::Day, Self::Moment, Self::Number]) => Self::Number,
            () => Self::Other,
        }
    }
}

/// Whether a column holds dates or Unix time, and is not called an ID.
pub(crate) fn has_moments(sample: &Sample, column: usize) -> bool {
    matches!(Kind::of(sample, column), Kind::Day | Kind::Moment)
        && !sample.header.plain(column).ends_with("id")
}

/// Whether a column holds dates that are not numbers.
pub(super) fn has_dates(sample: &Sample, column: usize) -> bool {
    sample.mostly(column, |cell| Time::parse(cell, None).is_some_and(|time| time.is_date))
}

/// The times in a list, whose dates may have spaces in them.
pub(super) fn listed(cell: &str) -> Option<Vec<String>> {
    match cell {
        _ if cell.starts_with('[') => list::texts(cell),
        _ if cell.contains([',', ';', '|']) => {
            Some(cell.split([',', ';', '|']).map(|time| time.trim().into()).collect())
        }
        _ if cell.contains(':') => Some(vec![cell.into()]),
        _ => Some(list::words(cell).map(String::from).collect()),
    }
}

/// Whether a column has lists, all of whose times pass.
fn has_listed(sample: &Sample, column: usize, test: impl Fn(Time) -> bool) -> bool {
    let lists = || sample.cells(column).take(200).map(listed);
    let passes = |text: &String| Time::parse(text, None).is_some_and(&test);
    lists().all(|list| list.is_some_and(|times| times.iter().all(passes)))
        && (sample.has_lists(column) || lists().flatten().any(|times| times.len() > 1))
}

pub(super) fn has_listed_moments(sample: &Sample, column: usize) -> bool {
    // Lists are padded with zeros.
    has_listed(sample, column, |time| time.days().is_some() || time.readings[0] == 0)
        && sample
            .cells(column)
            .any(|cell| cell.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() >= 4))
}

/// Finds the times that the options have left open, once the layout has its items.
pub(super) fn complete(
    layout: &mut Layout,
    sample: &Sample,
    options: &InteractionOptions,
) -> Result<(), ReadError> {
    let (header, given) = (sample.header, layout.time.take());
    if options.in_order || layout.is_open {
        return Ok(());
    }
    let is_own = |at| !OTHER_DATES.is_in(header.name(at)) && !DURATIONS.is_in(header.name(at));
    let free = sample.select(|at| layout.is_free(at));
    let among = |test: &dyn Fn(usize) -> bool| {
        sample.select(|at| free.contains(&at) && is_own(at) && test(at))
    };

    if let Some(list) = layout.history.or(layout.has_lists.then(|| layout.items[0])) {
        let is_named =
            |at| Usual("time date").is_in(header.name(at)) || names::TIMES.has(header.name(at));
        let mut lists = match given {
            Some(given) => sample.select(|at| at == given.main && has_listed(sample, at, |_| true)),
            None => plainest([
                among(&|at| has_listed_moments(sample, at) && is_named(at)),
                among(&|at| is_named(at) && has_listed(sample, at, |_| true)),
                among(&|at| has_listed_moments(sample, at) && !header.plain(at).contains("id")),
            ]),
        };
        let is_as_long = |&at: &usize| {
            sample.rows.iter().all(|row| {
                listed(row.get(at)).map(|all| all.len())
                    == listed(row.get(list)).map(|all| all.len())
            })
        };
        if lists.len() > 1 && lists.iter().any(is_as_long) {
            lists.retain(is_as_long);
        }
        layout.times = sample.readings("the times", "--time-column", &lists).settle()?;
    }
    let given = given.filter(|given| Some(given.main) != layout.times);
    if options.test_file || layout.times.is_some() && layout.history.is_none() {
        return Ok(());
    }
    let is_free = |at: &usize| layout.is_free(*at);
    let rarer = header
        .all(names::RARER_TIMES)
        .into_iter()
        .filter(|&at| Kind::of(sample, at) != Kind::Other);
    let named = header.all(names::TIMES).into_iter().chain(rarer).find(is_free);
    let main = match given.map(|given| given.main).or(named) {
        Some(main) => Some(main),
        None => {
            let is_filled = |at| sample.cells(at).count() == sample.rows.len();
            let moments = among(&|at| is_free(&at) && has_moments(sample, at) && is_filled(at));
            sample.readings("the times", "--time-column", &moments).settle()?
        }
    };
    let around = |main| {
        TimeColumns::around(
            main,
            options.time_column.is_some(),
            sample,
            &free,
            options.reading.date_order,
        )
    };
    layout.time = given.filter(|given| given.finer.is_some()).or(main.map(around));
    Ok(())
}

impl TimeColumns {
    /// Completes a column of times with one of the `free` columns: a day with a finer time, and a
    /// time within a day with its day.
    fn around(
        main: usize,
        is_chosen: bool,
        sample: &Sample,
        free: &[usize],
        order: Option<DateOrder>,
    ) -> Self {
        let free: Vec<_> = free.iter().copied().filter(|&column| column != main).collect();
        let of_kind =
            |kind| free.iter().copied().filter(move |&column| Kind::of(sample, column) == kind);
        let is_within_day = |column: usize| WITHIN_DAY.has(sample.header.name(column));
        let is_filled =
            |&column: &usize| sample.cells(column).count() == sample.cells(main).count();
        // A spreadsheet may have turned its dates into numbers of days.
        let named_days = || sample.header.find(DAYS).filter(|day| free.contains(day));
        let days = || {
            named_days().or_else(|| {
                of_kind(Kind::Day).find(|&at| !OTHER_DATES.is_in(sample.header.name(at)))
            })
        };
        match Kind::of(sample, main) {
            Kind::Day => {
                let finer =
                    of_kind(Kind::Moment).find(|&column| agree(sample, main, column, order));
                let finer = finer.or_else(|| of_kind(Kind::TimeOfDay).next());
                let finer =
                    finer.or_else(|| of_kind(Kind::Number).find(|&column| is_within_day(column)));
                Self { main, finer: finer.filter(is_filled) }
            }
            Kind::TimeOfDay if let Some(day) = days() => Self { main: day, finer: Some(main) },
            Kind::Number if !is_chosen && is_within_day(main) => {
                // Such a number may also count all the rows, beside a date of something else.
                let is_own = |&day: &usize| DAYS.has(sample.header.name(day));
                match of_kind(Kind::Day).find(is_own).filter(is_filled) {
                    Some(day) => Self { main: day, finer: Some(main) },
                    None => Self { main, finer: None },
                }
            }
            _ => Self { main, finer: None },
        }
    }

    pub fn contains(&self, column: usize) -> bool {
        self.main == column || self.finer == Some(column)
    }
}

/// Whether each moment falls on the day beside it, in some time zone.
fn agree(sample: &Sample, days: usize, moments: usize, order: Option<DateOrder>) -> bool {
    sample.rows.iter().all(|row| {
        let [day, moment] =
            [days, moments].map(|column| Time::parse(row.get(column), order)?.days());
        day.zip(moment)
            .is_some_and(|(day, moment)| (0..2).any(|at| day[at].abs_diff(moment[at]) <= 1))
    })
}
