//! Where the ID is in a table that has no header.

use super::layout::{IdColumns, Layout, id_column, in_columns};
use crate::table::{Sample, cell};

/// Adds to `doubts` each choice that the file leaves open.
pub(super) fn find_id(
    sample: &Sample,
    name: Option<usize>,
    may_guess_name: bool,
    doubts: &mut Vec<String>,
) -> Option<IdColumns> {
    let free = |column: &usize| Some(*column) != name;
    let columns = sample.columns();
    let has_codes = |column| free(&column) && sample.mostly(column, cell::is_digits);
    let has_levels = columns.clone().any(|column| has_codes(column) && has_codes(column + 1));
    let is_attribute =
        |column| has_levels && !has_codes(column) && sample.has_dates_or_prices(column);
    let is_candidate = |column: &usize| free(column) && !is_attribute(*column);
    if let Some(column) = id_column(sample, columns.clone().filter(is_candidate)) {
        return Some(IdColumns::Whole(column));
    }
    if let Some(number) = id_column(sample, columns.clone().filter(free)).map(|column| column + 1) {
        doubts.push(format!(
            "took column {number} for dates or prices; --id-column {number} reads it as IDs"
        ));
    }

    let is_level = |column: &usize| is_candidate(column) && sample.is_data(*column);
    let mut first = columns.clone().find(is_level)?;
    let last = (first..columns.end).take_while(is_level).last()?;
    let is_spaced = sample.header.delimiter == Some(b' ');
    if first == 0 && last > 0 && may_guess_name {
        let (is_name, is_doubtful) = first_column_names(sample, last);
        first = usize::from(is_name);
        let message = match is_name {
            true => "took the first column for names; --numbered reads it as codes",
            false => "took the first column for codes; --name-column 1 reads it as names",
        };
        doubts.extend(is_doubtful.then(|| message.into()));
    } else if first == 1 && may_guess_name && sample.cells(0).all(ends_in_number) {
        let message = "took the number after each name for a part of it; \
                       --delimiter space reads it as a code";
        doubts.push(message.into());
    }
    // Between spaces, a word after the codes is a mistake and not a column.
    let is_open = (is_spaced || last + 1 == columns.end) && name.is_none_or(|name| name < first);
    Some(match is_open && (is_spaced || first < last) {
        true => IdColumns::From(first),
        false => in_columns((first..=last).collect()),
    })
}

/// Whether what was taken for the IDs is a first column of distinct numbers, with others after it.
pub(super) fn is_item_number(layout: &Layout, sample: &Sample) -> bool {
    let is_alone =
        !sample.has_header() && sample.width > 1 && matches!(layout.id, IdColumns::Whole(0));
    is_alone && sample.all(0, cell::is_digits) && sample.distinct(0) == sample.rows.len()
}

/// As the first cell of `mug 12,7,99` does.
fn ends_in_number(cell: &str) -> bool {
    cell.split_once(' ').is_some_and(|(_, rest)| cell::is_digits(rest))
}

/// Whether a first column of numbers holds names and not codes, and whether that is in doubt.
fn first_column_names(sample: &Sample, last: usize) -> (bool, bool) {
    let rows = sample.rows.len();
    let is_padded = |cell: &str| cell.len() > 1 && cell.starts_with('0') && cell::is_digits(cell);
    let has_padding = |column| sample.cells(column).any(is_padded);
    let largest_code = (1..=last).flat_map(|column| sample.numbers(column)).max().unwrap_or(0);
    let is_above = rows >= 8
        && sample.distinct(0) == rows
        && sample.numbers(0).min().is_some_and(|least| least > largest_code);
    let counts = sample.counts_rows(0);
    let is_name = is_above || (counts && rows >= 100) || (has_padding(0) && !has_padding(1));
    (is_name, is_name || (counts && rows >= 4))
}
