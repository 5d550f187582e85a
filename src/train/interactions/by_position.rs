//! The user, the items and the time of a log that has no header.

use super::{
    InteractionOptions,
    layout::{Layout, missing},
    time_columns::{self, TimeColumns},
};
use crate::{
    table::{ReadError, Readings, Row, plainest},
    train::known::Known,
};

/// The most cells in a row that may be one interaction, although it has no time.
const MAX_CELLS: usize = 5;
/// No number up to this is a time beside chosen columns: it is a rating.
const MAX_RATING: u64 = 10;

/// Finds what the options have left open.
pub(super) fn complete(
    layout: &mut Layout,
    known: &Known,
    options: &InteractionOptions,
) -> Result<(), ReadError> {
    let sample = known.sample;
    let mut lengths: Vec<_> = sample.rows.iter().map(Row::len).collect();
    lengths.sort_unstable();
    let length = lengths[lengths.len() / 2];
    let is_even = lengths.iter().filter(|&&own| own == length).count() * 4 >= lengths.len() * 3;
    let is_chosen = options.in_order || sample.columns().any(|at| !layout.is_free(at));

    if layout.time.is_none() {
        // Items may have numbers like Unix time, but then all those in a sequence have.
        let is_unix = |at| {
            is_even
                && at < length
                && time_columns::has_moments(sample, at)
                && !known.of(at).has_items
        };
        let unix = sample.select(|at| at > 0 && layout.is_free(at) && is_unix(at));
        let unix = if unix.len() + 1 < length { unix } else { Vec::new() };
        let dates = sample.select(|at| {
            layout.is_free(at)
                && (time_columns::has_dates(sample, at)
                    || time_columns::has_listed_moments(sample, at) && !known.of(at).has_items)
        });
        let times = plainest([dates, sample.select(|at| at > 1 && unix.contains(&at)), unix]);
        let times = if options.in_order { &times[..times.len().min(1)] } else { &times };
        layout.time = sample
            .readings("the times", "--time-column", times)
            .settle()?
            .map(|main| TimeColumns { main, finer: None });
    }
    // A user has one sequence, and many interactions.
    let may_repeat = !sample.is_whole && length > 2 || !sample.is_distinct(0);
    let is_swapped = length == 2
        && !known.of(0).has_numbers
        && known.of(0).share > 0.0
        && known.of(1).share == 0.0;
    let has_lists = length > 2 && (1..length).any(|at| known.of(at).has_lists);
    if !is_chosen
        && layout.time.is_none()
        && !is_swapped
        && !has_lists
        && !(is_even && may_repeat && (2..=MAX_CELLS).contains(&length))
    {
        *layout = Layout::sequences(sample);
        return Ok(());
    }

    let is_user_open = layout.user.is_none();
    let free = sample.select(|at| layout.is_free(at));
    if let (None, [first, rest @ ..]) = (layout.user, &free[..]) {
        // The rows may have numbers of their own, before the user.
        let is_counter = sample.rows.len() > 2
            && sample.counts_up(*first)
            && rest.len() + layout.items.len() > 1;
        let next = rest
            .first()
            .map(|&at| known.of(at))
            .filter(|_| is_counter && layout.items.iter().all(|item| *item > rest[0]));
        let users = match next {
            Some(next) if known.has_catalog && next.share == 0.0 => vec![rest[0]],
            Some(next) if next.has_numbers || !known.has_catalog => vec![*first, rest[0]],
            _ => vec![*first],
        };
        layout.user = sample.readings("the users", "--user-column", &users).settle()?;
    }
    let user = layout.user.ok_or_else(|| missing(sample, "user"))?;
    if layout.items.is_empty() {
        // Coordinates and prices name no item.
        let is_fraction = |cell: &str| cell.contains('.') && cell.parse::<f64>().is_ok();
        let is_counter = |at| at < user && sample.counts_up(at);
        let likely = free
            .iter()
            .copied()
            .find(|&at| at != user && !is_counter(at) && !sample.all(at, is_fraction));
        let others = sample
            .select(|at| free.contains(&at) && (at != user || is_user_open) && !is_counter(at));
        let item = known
            .item_column(&[Vec::from_iter(likely)], &others)?
            .ok_or_else(|| missing(sample, "item"))?;
        layout.items.push(item);
        if item == user {
            layout.user = likely;
        }
    }

    let last = length - 1;
    if layout.time.is_some() || options.in_order || !layout.is_free(last) {
        return Ok(());
    }
    let may_be_items =
        !is_chosen && (!known.has_catalog || (1..length).all(|at| known.of(at).share > 0.0));
    let has_numbers = sample.all(last, |cell| cell.parse::<f64>().is_ok());
    let may_be_times =
        has_numbers && (may_be_items || sample.numbers(last).any(|number| number > MAX_RATING));
    let all_lists = sample.flag("--item-column", &Vec::from_iter(1..length));
    Readings::of(format!("column {length}"))
        .or(may_be_times, (), "times", &format!("--time-column {length}"))
        .or(may_be_items, (), "more items", if has_lists { &all_lists } else { "--sequences" })
        .or(true, (), "something else, such as ratings", "--in-order")
        .settle()
}
