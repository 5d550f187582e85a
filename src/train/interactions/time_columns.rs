//! Which columns order a log.

use super::{InteractionOptions, layout::Layout, names, time::Time};
use crate::{
    table::{Result, Sample, Usual, list, plain_name, plainest},
    train::known::{Column, Columns},
};

const DAYS: Usual = Usual("date day eventdate invoicedate");
/// The names of numbers that order the rows of one day.
const WITHIN_DAY: Usual = Usual("time ts timestamp timeframe hourmin hour timems ms");
/// `05:30` under such a name is not a time of day.
const DURATIONS: Usual =
    Usual("duration length elapsed watch play dwell spent read gap diff delta interval");
/// Under such a name any numbers are times, whereas a `stay_time` is none.
const STAMPS: Usual = Usual("timestamp");
const TIME_LISTS: Usual =
    Usual("times histtime histtimes historytime historytimes timeseq timelist");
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
pub(crate) enum Kind {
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
        Self::of_texts(sample.cells(column)).under(sample.header.name(column))
    }

    fn under(self, name: &str) -> Self {
        if self.is_dated() || !DURATIONS.is_in(name) { self } else { Self::Other }
    }

    /// The kind of the values in a column's lists, if it has lists of times.
    pub fn listed(sample: &Sample, column: usize) -> Option<Self> {
        let lists: Vec<_> = sample.cells(column).take(200).map(listed).collect::<Option<_>>()?;
        // Lists are padded with zeros.
        let kind =
            Self::of_texts(lists.iter().flatten().map(String::as_str).filter(|it| *it != "0"));
        let has_lists = sample.has_lists(column) || lists.iter().any(|list| list.len() > 1);
        Some(kind.under(sample.header.name(column)))
            .filter(|&kind| has_lists && kind != Self::Other)
    }

    pub fn is_dated(self) -> bool {
        matches!(self, Self::Day | Self::Moment)
    }

    /// The kind that nine in ten of the texts have.
    fn of_texts<'a>(texts: impl Iterator<Item = &'a str>) -> Self {
        let of_text = |text: &str| match Time::parse(text, None) {
            Some(time) if time.days().is_none() => Self::Number,
            Some(time) if time.is_date && !text.contains(':') => Self::Day,
            Some(time) if !time.is_date && time.readings[0] < 100_000_000 => Self::Day,
            Some(_) => Self::Moment,
            None if Time::of_day(text).is_some() => Self::TimeOfDay,
            None => Self::Other,
        };
        let kinds: Vec<_> = texts.take(200).map(of_text).collect();
        let is_most = |own: &&[Self]| {
            kinds.iter().filter(|it| own.contains(it)).count() * 10 > kinds.len() * 9
        };
        let widening = [Self::Day, Self::Moment, Self::Number];
        let mut groups =
            [&widening[..1], &widening[..2], &[Self::TimeOfDay], &widening].into_iter();
        groups.find(is_most).map_or(Self::Other, |group| group[group.len() - 1])
    }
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

/// Finds the times that the options have left open, once the layout has its items.
pub(super) fn complete(
    layout: &mut Layout,
    columns: &mut Columns,
    options: &InteractionOptions,
) -> Result<()> {
    let (sample, given) = (columns.sample, layout.time.take());
    if options.in_order || layout.is_open {
        return Ok(());
    }
    // A list of times shows that the items beside it are a list too.
    layout.has_lists |= given.is_some_and(|it| {
        Kind::of(sample, it.main) == Kind::Other && Kind::listed(sample, it.main).is_some()
    });
    let is_id = |it: &Column| it.has_numbers && plain_name(it.name).ends_with("id");
    let may_be_own = |it: &Column| !it.mentions(OTHER_DATES) && !is_id(it);
    if let Some(list) = layout.history.or(layout.has_lists.then(|| layout.items[0])) {
        let holds = |it: &Column| {
            let is_named = it.mentions(STAMPS) || it.is(names::TIMES) || it.is(TIME_LISTS);
            let may_be = it.mentions(Usual("time")) || !it.mentions(Usual("id"));
            Kind::listed(sample, it.at).is_some_and(|kind| is_named || kind.is_dated() && may_be)
        };
        let mut lists = match given {
            Some(given) => Vec::from_iter(Kind::listed(sample, given.main).map(|_| given.main)),
            None => columns.free(|it| may_be_own(it) && holds(it)),
        };
        let count = |cell| listed(cell).map(|all| all.len());
        let is_as_long =
            |&at: &usize| sample.rows.iter().all(|row| count(row.get(at)) == count(row.get(list)));
        if lists.len() > 1 && lists.iter().any(is_as_long) {
            lists.retain(is_as_long);
        }
        layout.times = columns.settle("time", &lists)?;
    }
    if options.test_file || layout.times.is_some() && layout.history.is_none() {
        return Ok(());
    }
    let given = given.filter(|given| Some(given.main) != layout.times);
    let kind = |at| Kind::of(sample, at);
    let own = columns.free(|it| may_be_own(it) && it.filled >= 0.9 && kind(it.at) != Kind::Other);
    let among =
        |test: &dyn Fn(&Column) -> bool| columns.free(|it| own.contains(&it.at) && test(it));
    let rarer = columns.named(names::RARER_TIMES).filter(|&at| kind(at) != Kind::Other);
    let named = given.map(|given| given.main).or(columns.named(names::TIMES));
    let found = plainest([
        Vec::from_iter(named.or(rarer.filter(|&at| kind(at).is_dated()))),
        among(&|it| kind(it.at).is_dated()),
        among(&|it| it.mentions(STAMPS)),
        Vec::from_iter(rarer),
    ]);
    let main = columns.settle("time", &found)?;
    let whole = given.filter(|given| given.finer.is_some());
    layout.time = whole.or(main.map(|main| TimeColumns::around(main, columns, options)));
    Ok(())
}

impl TimeColumns {
    /// Completes a day with a finer time, and a time within a day with its day.
    fn around(main: usize, columns: &Columns, options: &InteractionOptions) -> Self {
        let (sample, own) = (columns.sample, columns.all[main]);
        let first = |kind, test: &dyn Fn(&Column) -> bool| {
            columns
                .free(|it| it.filled == own.filled && Kind::of(sample, it.at) == kind && test(it))
                .first()
                .copied()
        };
        // Each moment must fall on the day beside it, in some time zone.
        let agrees = |it: &Column| {
            let days = |cell| Time::parse(cell, options.reading.date_order)?.days();
            let mut both =
                sample.rows.iter().map(|row| days(row.get(main)).zip(days(row.get(it.at))));
            both.all(|both| both.is_some_and(|(a, b)| (0..2).any(|at| a[at].abs_diff(b[at]) <= 1)))
        };
        let day = match Kind::of(sample, main) {
            Kind::Day => {
                let finer = first(Kind::Moment, &agrees).or(first(Kind::TimeOfDay, &|_| true));
                return Self {
                    main,
                    finer: finer.or(first(Kind::Number, &|it| it.is(WITHIN_DAY))),
                };
            }
            // A spreadsheet may have turned its dates into numbers of days.
            Kind::TimeOfDay => {
                columns.named(DAYS).or(first(Kind::Day, &|it| !it.mentions(OTHER_DATES)))
            }
            // Such a number may also count all the rows, beside a date of something else.
            Kind::Number if options.time_column.is_none() && own.is(WITHIN_DAY) => {
                first(Kind::Day, &|it| it.is(DAYS))
            }
            _ => None,
        };
        Self { main: day.unwrap_or(main), finer: day.map(|_| main) }
    }

    pub fn contains(&self, column: usize) -> bool {
        self.main == column || self.finer == Some(column)
    }
}
