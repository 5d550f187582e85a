//! The layout of a log that has no header.

use super::{
    layout::{Chosen, ItemCells, Layout, missing},
    time::Time,
    time_columns::{self, TimeColumns},
};
use crate::{
    table::{ReadError, Result, ReadErrorKind, Row, Sample, cell},
    train::known::Known,
};

/// No number up to this is taken for a time unasked: it is as likely to be a rating.
const MAX_RATING: i64 = 10;

pub(super) fn find(known: Known, chosen: Chosen) -> Result<Layout> {
    let sample = known.sample;
    let length = usual_length(sample);
    let is_free =
        |column: &usize| ![chosen.user, chosen.item, chosen.history].contains(&Some(*column));
    let dates =
        sample.columns().filter(is_free).find(|&column| time_columns::has_dates(sample, column));
    let mut time = chosen.time.or(dates);
    let is_swapped =
        chosen.user.or(chosen.item).is_none() && length.is_some() && has_items_first(known);

    let is_plain = |column: &usize| is_free(column) && Some(*column) != time;
    let user =
        chosen.user.or_else(|| sample.columns().filter(is_plain).nth(usize::from(is_swapped)));
    let user = user.ok_or_else(|| missing(sample, "user"))?;
    let is_table = time.or(chosen.item).or(chosen.history).is_some() || user > 0;
    let others: Vec<_> =
        sample.columns().filter(is_plain).filter(|&column| column != user).collect();
    // Coordinates and prices name no item.
    let is_fraction = |cell: &str| cell.contains('.') && cell.parse::<f64>().is_ok();
    let likely =
        others.iter().copied().find(|&column| dates.is_none() || !sample.all(column, is_fraction));
    let Some(likely) = chosen.item.or(likely) else {
        return if is_table { Err(missing(sample, "item")) } else { Ok(Layout::sequences(sample)) };
    };

    let users_repeat = sample.distinct(user) < sample.rows.len();
    if let Some(length) = length.filter(|_| time.is_none()) {
        let later: Vec<_> =
            others.iter().copied().filter(|&at| at != likely && at < length).collect();
        time = numbers_of_time(sample, &later, likely, is_table || users_repeat);
    }
    if !is_table && time.is_none() && !(sample.width == 2 && users_repeat) {
        return match length {
            Some(length @ 3..=5) if users_repeat => {
                let message = format!(
                    "column {length} may hold times, ratings or items: give --time-column, \
                     --item-column or --sequences"
                );
                Err(ReadError::new(ReadErrorKind::Ambiguous, message)
                    .at(sample.rows[0].start.clone()))
            }
            _ => Ok(Layout::sequences(sample)),
        };
    }

    let others = others.into_iter().filter(|&column| Some(column) != time);
    let item = chosen.item.or_else(|| known.item_column(Some(likely), others)).unwrap_or(likely);
    let items = chosen
        .history
        .map_or(ItemCells::One(item), |history| ItemCells::Window { history, target: item });
    let mut layout = Layout::new(Some(user), items);
    layout.time = time.map(|main| TimeColumns { main, finer: None });
    if is_swapped {
        let message = "took the first column for items and the second for users, as only the \
                       first matches the catalogue; --user-column 1 reads them the other way";
        layout.warn(sample, message);
    } else if let Some(time) = time.filter(|_| chosen.time.is_none()) {
        let (user, item, time) = (user + 1, item + 1, time + 1);
        layout.warn(
            sample,
            format!(
                "took columns {user}, {item} and {time} for user, item and time; \
             --sequences reads a user and items on each line"
            ),
        );
    }
    Ok(layout)
}

/// The number of cells in three quarters of the rows, if they agree so far.
fn usual_length(sample: &Sample) -> Option<usize> {
    let mut lengths: Vec<_> = sample.rows.iter().map(Row::len).collect();
    lengths.sort_unstable();
    let median = lengths[lengths.len() / 2];
    mostly(sample, |row| row.len() == median).then_some(median)
}

/// Whether only the first of the first two columns matches the catalogue. Where users and items
/// are both numbered, as in MovieLens, both match.
fn has_items_first(known: Known) -> bool {
    let (first, second) = (known.share(0), known.share(1));
    // A catalogue may have few of a log's items, but words do not match by chance.
    let is_telling = first > 0.0 && second == 0.0 && !known.sample.all(0, cell::is_digits);
    let is_single = known.sample.all(1, |cell| {
        !cell.contains([' ', '[']) && Time::parse(cell, None).is_none_or(|it| !it.is_date)
    });
    is_single && (is_telling || (first > 0.5 && second < 0.5 && first >= 2.0 * second))
}

/// The column of times among those after the `item`. Without other signs of a table, it must look
/// like Unix time.
fn numbers_of_time(sample: &Sample, later: &[usize], item: usize, is_table: bool) -> Option<usize> {
    let last = *later.last()?;
    let time = |row: &Row| Time::parse(row.get(last), None);
    let is_above = |row: &Row, least| time(row).is_some_and(|time| time.readings[0] > least);
    // Items may be large numbers too, but then all those beside them are as long.
    let is_even = |row: &Row| (item..=last).all(|at| row.get(at).len() == row.get(last).len());
    let is_unlike_items = !mostly(sample, is_even);
    let has_times = last < 5 && mostly(sample, |row| time(row).is_some());
    let is_unix = |&column: &usize| is_unlike_items && time_columns::has_moments(sample, column);
    let unix = later.iter().copied().rfind(is_unix);
    let is_last = match is_table {
        true => sample.rows.iter().any(|row| is_above(row, MAX_RATING)),
        false => mostly(sample, |row| is_above(row, 100_000_000)) && is_unlike_items,
    };
    unix.or((has_times && is_last).then_some(last))
}

fn mostly(sample: &Sample, test: impl Fn(&Row) -> bool) -> bool {
    sample.rows.iter().filter(|row| test(row)).count() * 4 >= sample.rows.len() * 3
}
