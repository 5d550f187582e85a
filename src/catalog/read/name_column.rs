//! Which column holds the items' names.

use std::collections::HashSet;

use super::{attributes::attribute_name, id_columns::IdColumns, usual};
use crate::{
    catalog::ReadOptions,
    table::{Header, Result, Sample, Usual, cell, list, plainest},
};

/// What pandas calls the index that it saves. The first name is empty.
const INDEX: Usual = Usual(" unnamed0 indexlevel0");

/// Finds the column of names. Without one, items are named by their `titles`, or else their row.
pub(super) fn find(
    sample: &Sample,
    id: &IdColumns,
    titles: Option<usize>,
    options: &ReadOptions,
) -> Result<Option<usize>> {
    let header = sample.header;
    let free = |test: &dyn Fn(usize) -> bool| sample.select(|at| !id.contains(at) && test(at));
    // A few repeats must not hide the names: they get a message of their own later.
    let is_varied = |at| sample.varies(at, 90);
    let is_id = |at| header.plain(at).trim_end_matches('s').ends_with("id");
    let is_attribute = |at| {
        let is_earlier = options
            .earlier
            .as_ref()
            .is_some_and(|items| items.cells(&attribute_name(header.name(at))).is_some());
        let is_fraction =
            |cell: &str| cell.contains(['.', ',']) && cell.replace(',', ".").parse::<f64>().is_ok();
        let is_address = at == 0 && sample.mostly(at, |cell| cell.contains("://"));
        is_earlier
            || usual::ATTRIBUTES.is_in(header.name(at)) && !is_address && !is_id(at)
            || sample.has_dates(at)
            || sample.mostly(at, is_fraction)
    };
    let is_word = |cell: &str| !cell.contains([' ', '[', '{', '<']);
    let has_keys = |at| match sample.has_lists(at) {
        true => listed_items(sample, at).is_some_and(|share| share >= 0.9),
        false => sample.all(at, is_word),
    };
    let keys =
        free(&|at| !is_index(header, at) && is_varied(at) && !is_attribute(at) && has_keys(at));
    let among_keys = |test: &dyn Fn(usize) -> bool| free(&|at| keys.contains(&at) && test(at));

    let plain = if sample.has_header() {
        let named = |usual: Usual| {
            let all = free(&|at| usual.has(header.name(at)));
            plainest([free(&|at| all.contains(&at) && is_varied(at)), all])
        };
        // The keys of JSON and the columns of Parquet have no order that means anything.
        let is_first = |at| at == 0 && header.delimiter.is_some() && titles.is_none();
        let is_marked = |at| {
            is_first(at) && !is_index(header, at) && is_varied(at) && !is_attribute(at)
                || keys.contains(&at) && is_id(at)
        };
        plainest([
            named(Usual(Header::KEY)),
            plainest(usual::ITEMS.map(named)),
            named(Usual(Header::VALUE)),
            free(&|at| header.index == Some(at) && !is_index(header, at) && sample.is_distinct(at)),
            free(&is_marked),
        ])
    } else if id.first() > 0 {
        free(&|at| at == 0 || at < id.first() && sample.counts_rows(0) && keys.contains(&at))
    } else {
        let is_number = |at| sample.all(at, cell::is_digits) && sample.varies(at, 51);
        plainest([free(&is_number), among_keys(&|at| sample.all(at, cell::is_key)), keys.clone()])
    };
    if !plain.is_empty() {
        return sample.readings("the names", "--name-column", &plain).settle();
    }
    let index = free(&|at| {
        is_index(header, at) && (at == 0 || header.index == Some(at)) && sample.is_distinct(at)
    });
    let (default, meaning, flag) = match titles.or(index.first().copied()) {
        Some(at) => (Some(at), header.mention(at), sample.flag("--name-column", &[at])),
        None => (None, "the rows' numbers".into(), "--numbered".into()),
    };
    sample.readings("the names", "--name-column", &keys).or(true, default, meaning, &flag).settle()
}

/// The share of a column's listed names that are the first of their kind. An item has one ID,
/// whereas IDs share their codes. `None` if a list has phrases or fractions.
pub(super) fn listed_items(sample: &Sample, column: usize) -> Option<f64> {
    let names = |cell: &str| {
        list::bracketed(cell)
            .map_or(Some(vec![cell.into()]), |all| list::names(all, usual::ITEM_KEYS))
    };
    let all: Vec<String> = sample.cells(column).filter_map(names).flatten().collect();
    let share = HashSet::<_>::from_iter(&all).len() as f64 / all.len() as f64;
    all.iter().all(|name| !name.contains([' ', '.'])).then_some(share)
}

fn is_index(header: &Header, column: usize) -> bool {
    column < header.names.len() && INDEX.has(header.name(column))
}

/// Whether a column is only the row counter that pandas saves.
pub(super) fn is_counter(sample: &Sample, column: usize) -> bool {
    let header = sample.header;
    let is_range = header.index == Some(column) && header.names[column].is_empty();
    is_range || (is_index(header, column) && sample.counts_rows(column))
}

/// The first column of words beside the column of `names`, but for a category, which repeats.
pub(super) fn title_column(sample: &Sample, names: usize) -> Option<usize> {
    let is_words = |cell: &str| {
        cell.contains(char::is_alphabetic)
            && !cell.starts_with(['[', '<'])
            && cell::parse_date(cell, None).is_none()
    };
    let words = sample.select(|at| at != names && sample.mostly(at, is_words));
    words.iter().find(|&&at| sample.varies(at, 50)).or(words.first()).copied()
}
