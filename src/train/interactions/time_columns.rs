//! Which columns order a log.

use super::time::Time;
use crate::table::{ReadError, Sample, cell::DateOrder};

/// In order of preference, as plain names.
pub(super) const TIME_NAMES: [&str; 10] = [
    "timestamp",
    "time",
    "ts",
    "unixreviewtime",
    "datetime",
    "eventtime",
    "createdat",
    "invoicedate",
    "date",
    "position",
];
/// These count only if their cells are times.
pub(super) const RARER_NAMES: [&str; 7] =
    ["timems", "timestampms", "eventtimestamp", "unixtime", "eventdate", "tdat", "timeframe"];
const DAY_NAMES: [&str; 4] = ["date", "day", "eventdate", "invoicedate"];
/// The names of numbers that order the rows of one day.
const WITHIN_DAY_NAMES: [&str; 8] =
    ["time", "ts", "timestamp", "timeframe", "hourmin", "hour", "timems", "ms"];
/// These look like times too, but are never taken unasked.
const VAGUE_NAMES: [&str; 6] = ["minute", "second", "times", "timestamps", "timelist", "dates"];
/// `05:30` under such a name is not a time of day.
const DURATIONS: [&str; 7] = ["duration", "length", "elapsed", "watch", "play", "dwell", "spent"];
/// A date with such a word in its name belongs to the item or the user.
const OTHER_DATES: [&str; 6] = ["release", "publish", "birth", "signup", "regist", "expir"];

#[derive(Clone, Copy)]
pub(super) struct TimeColumns {
    pub main: usize,
    /// It orders the rows of one day.
    pub finer: Option<usize>,
}

/// What a column's cells look like.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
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
    pub fn of(sample: &Sample, column: usize) -> Self {
        let of_cell = |cell: &str| match Time::parse(cell, None) {
            Some(time) if time.days().is_none() => Self::Number,
            Some(time) if time.is_date && !cell.contains(':') => Self::Day,
            Some(time) if !time.is_date && time.readings[0] < 100_000_000 => Self::Day,
            Some(_) => Self::Moment,
            None if Time::of_day(cell).is_some() => Self::TimeOfDay,
            None => Self::Other,
        };
        if DURATIONS.iter().any(|word| sample.header.plain(column).contains(word)) {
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

pub(super) fn looks_like_times(sample: &Sample, column: usize) -> bool {
    let name = sample.header.plain(column);
    [&TIME_NAMES[..], &RARER_NAMES, &WITHIN_DAY_NAMES, &VAGUE_NAMES]
        .iter()
        .any(|names| names.contains(&&*name))
        || has_moments(sample, column)
        || Kind::of(sample, column) == Kind::TimeOfDay
}

/// The one or two columns that an option names.
pub(super) fn chosen(
    sample: &Sample,
    option: &Option<String>,
) -> Result<Option<TimeColumns>, ReadError> {
    let Some(name) = option else { return Ok(None) };
    let choose = |name| sample.header.choose(name, sample.width);
    Ok(Some(match name.split_once(',').filter(|_| !sample.header.names.contains(name)) {
        Some((main, finer)) => TimeColumns { main: choose(main)?, finer: Some(choose(finer)?) },
        None => TimeColumns { main: choose(name)?, finer: None },
    }))
}

/// The column of times by its name.
pub(super) fn named(sample: &Sample) -> Option<usize> {
    let rarer = RARER_NAMES.iter().filter_map(|name| sample.header.find(&[name]));
    let mut rarer = rarer.filter(|&column| Kind::of(sample, column) != Kind::Other);
    sample.header.find(&TIME_NAMES).or_else(|| rarer.next())
}

/// The first of the `free` columns whose cells look like the times of interactions.
pub(super) fn by_content(sample: &Sample, free: &[usize]) -> Option<usize> {
    let is_other =
        |column| OTHER_DATES.iter().any(|word| sample.header.plain(column).contains(word));
    free.iter().copied().find(|&column| has_moments(sample, column) && !is_other(column))
}

impl TimeColumns {
    /// Completes a column of times with one of the `free` columns: a day with a finer time, and a
    /// time within a day with its day.
    pub fn around(
        main: usize,
        is_chosen: bool,
        sample: &Sample,
        free: &[usize],
        order: Option<DateOrder>,
    ) -> Self {
        let free: Vec<_> = free.iter().copied().filter(|&column| column != main).collect();
        let of_kind =
            |kind| free.iter().copied().filter(move |&column| Kind::of(sample, column) == kind);
        let is_within_day =
            |column: usize| WITHIN_DAY_NAMES.contains(&&*sample.header.plain(column));
        let is_filled =
            |&column: &usize| sample.cells(column).count() == sample.cells(main).count();
        // A spreadsheet may have turned its dates into numbers of days.
        let named_days = || sample.header.find(&DAY_NAMES).filter(|day| free.contains(day));
        let days =
            || named_days().or_else(|| by_content(sample, &Vec::from_iter(of_kind(Kind::Day))));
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
                let is_own = |&day: &usize| DAY_NAMES.contains(&&*sample.header.plain(day));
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
