//! The user, the items and the time of a log that has no header.

use super::{
    InteractionOptions,
    layout::Layout,
    time::Time,
    time_columns::{Kind, TimeColumns},
};
use crate::{
    table::{Readings, Result, Row, plainest},
    train::known::{Column, Columns},
};

/// The most cells in a row that may be one interaction, although it has no time.
const MAX_CELLS: usize = 5;
/// No number up to this is a time beside chosen columns: it is a rating.
const MAX_RATING: u64 = 10;

/// Finds what the options have left open.
pub(super) fn complete(
    layout: &mut Layout,
    columns: &mut Columns,
    options: &InteractionOptions,
) -> Result<()> {
    let sample = columns.sample;
    let mut lengths: Vec<_> = sample.rows.iter().map(Row::len).collect();
    lengths.sort_unstable();
    let length = lengths[lengths.len() / 2].min(columns.all.len());
    let is_even = lengths.iter().filter(|&&own| own == length).count() * 4 >= lengths.len() * 3;
    let is_chosen = options.in_order || !columns.taken.is_empty();
    if layout.time.is_none() {
        let mut times = times(columns, if is_even { length } else { 0 });
        times.truncate(if options.in_order { 1 } else { usize::MAX });
        layout.time = columns.settle("time", &times)?.map(|main| TimeColumns { main, finer: None });
    }

    // A user has one sequence, and many interactions.
    let may_repeat = !sample.is_whole && length > 2 || !sample.is_distinct(0);
    let is_table = match &columns.all[..length] {
        [first, second] => {
            is_even && may_repeat || !first.has_numbers && first.share > 0.0 && second.share == 0.0
        }
        [_] => false,
        all => is_even && may_repeat && length <= MAX_CELLS || all.iter().any(|it| it.has_lists),
    };
    // A few lines with commas must not turn all the others into users without items.
    let is_uncut = length == 1 && sample.mostly(0, |cell| cell.contains(' '));
    if is_uncut && sample.width > 1 && options.reading.file.delimiter.is_none() {
        return Err(sample.missing("items on most lines", "give --data-delimiter"));
    }
    let has_no_user = columns.all.iter().take(2).all(|it| it.has_items && !it.has_numbers);
    if !is_chosen && layout.time.is_none() && (!is_table || has_no_user) {
        *layout = Layout::sequences(sample, usize::from(!has_no_user));
        return Ok(());
    }
    let is_timed = layout.time.is_none() && length > 2 && Kind::of(sample, 0).is_dated();
    Readings::of("column 1")
        .or(is_timed && !columns.taken.contains(&0), (), "times", "--time-column 1")
        .or(true, (), "users", "--user-column 1")
        .settle()?;
    find_user_and_items(layout, columns)?;

    let last = length - 1;
    if layout.time.is_some() || options.in_order || columns.taken.contains(&last) {
        return Ok(());
    }
    let later = &columns.all[1..length];
    let are_items = !is_chosen && (!columns.has_catalog || later.iter().all(|it| it.share > 0.0));
    let is_large = sample.numbers(last).any(|number| number > MAX_RATING);
    let are_times = Kind::of(sample, last) != Kind::Other && (are_items || is_large);
    let each = sample.flag("--item-column", &Vec::from_iter(1..length));
    let as_items = if later.iter().any(|it| it.has_lists) { &each } else { "--sequences" };
    Readings::of(format!("column {length}"))
        .or(are_times, (), "times", &format!("--time-column {length}"))
        .or(are_items, (), "more items", as_items)
        .or(true, (), "something else, such as ratings", "--in-order")
        .settle()
}

/// The columns that hold times. Only in the first `length` may those be numbers.
fn times(columns: &Columns, length: usize) -> Vec<usize> {
    let sample = columns.sample;
    let is_date = |cell: &str| Time::parse(cell, None).is_some_and(|time| time.is_date);
    let is_listed = |it: &Column| Kind::listed(sample, it.at).is_some_and(Kind::is_dated);
    let spelled =
        columns.free(|it| !it.has_items && (sample.mostly(it.at, is_date) || is_listed(it)));
    let unix = columns.free(|it| {
        (1..length).contains(&it.at) && Kind::of(sample, it.at).is_dated() && !it.has_items
    });
    // Items may have numbers like Unix time, but then all those in a sequence have.
    let unix = if unix.len() + 1 < length { unix } else { Vec::new() };
    plainest([spelled, columns.free(|it| it.at > 1 && unix.contains(&it.at)), unix])
}

fn find_user_and_items(layout: &mut Layout, columns: &mut Columns) -> Result<()> {
    let (sample, mut free) = (columns.sample, columns.free(|_| true));
    // The rows may have numbers of their own, before the user.
    if let (None, &[first, second, ..]) = (layout.user, &free[..])
        && sample.rows.len() > 2
        && sample.counts_up(first)
        && (free.len() > 2 || layout.items.first() > Some(&second))
    {
        let next = columns.all[second];
        if next.share == 0.0 && columns.all[second..].iter().any(|it| it.has_items) {
            columns.take(Some(free.remove(0)));
        } else if next.has_numbers || !columns.has_catalog {
            columns.settle("user", &[first, second])?;
        }
    }
    let user = layout.user.or(free.first().copied());
    layout.user = user;
    if layout.items.is_empty() {
        // Coordinates and prices name no item, nor does a number for each row before the user.
        let is_fraction = |cell: &str| cell.contains('.') && cell.parse::<f64>().is_ok();
        let is_other = |at| sample.all(at, is_fraction) || Some(at) < user && sample.counts_up(at);
        let likely = free.iter().copied().find(|&at| Some(at) != user && !is_other(at));
        let item = columns.items(&[Vec::from_iter(likely)], |it| !is_other(it.at))?;
        layout.user = if item == user { likely } else { user };
        layout.items.extend(item);
    }
    columns.take(layout.user);
    Ok(())
}
