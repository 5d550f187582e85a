//! Which column holds the items' names.

use super::layout::IdColumns;
use crate::table::{Header, Sample, cell};

/// In order of preference, as plain names.
pub(super) const ITEM_NAMES: [&str; 18] = [
    Header::KEY,
    "itemid",
    "item",
    "asin",
    "parentasin",
    "sku",
    "productid",
    "stockcode",
    "docid",
    "documentid",
    "articleid",
    "movieid",
    "videoid",
    "id",
    "key",
    "itemname",
    "name",
    "product",
];
pub(super) const TEXT_NAMES: [&str; 4] = ["title", "text", "name", "itemname"];
/// What pandas calls the index that it saves.
const INDEX_NAMES: [&str; 3] = ["", "unnamed0", "indexlevel0"];

pub(super) fn find(sample: &Sample, id: &IdColumns) -> Option<usize> {
    let free = |column: &usize| !id.contains(*column);
    if sample.has_header() {
        let header = sample.header;
        let named = ITEM_NAMES.iter().filter_map(|name| header.find(&[name])).find(free);
        let first = Some(0).filter(free).filter(|_| first_column_names(sample));
        let index =
            header.index.filter(free).filter(|&at| sample.distinct(at) == sample.rows.len());
        // An index without a name may only be the numbers that the rows once had.
        let prefers_first =
            index.is_some_and(|at| is_index_name(header, at)) && header.plain(0).ends_with("id");
        return named.or(if prefers_first { first.or(index) } else { index.or(first) });
    }
    if id.first() > 0 {
        return Some(0);
    }
    let columns = sample.columns().filter(free);
    let keys: Vec<_> = columns
        .filter(|&column| sample.distinct(column) * 2 > sample.rows.len())
        .filter(|&column| sample.cells(column).all(|cell| !cell.contains([' ', '.', ','])))
        .collect();
    let numbered = keys.iter().find(|&&column| sample.mostly(column, cell::is_digits));
    numbered.or(keys.first()).copied()
}

/// Whether the first column under a header holds names, though it is not called so.
fn first_column_names(sample: &Sample) -> bool {
    let (header, rows) = (sample.header, sample.rows.len());
    if header.plain(0) == "title" {
        return false;
    }
    if header.is_typed {
        let is_attribute = |cell: &str| {
            cell.starts_with(['[', '{'])
                || cell.contains(' ')
                || (cell.contains('.') && cell.parse::<f64>().is_ok())
                || cell::parse_date(cell, None).is_some()
        };
        return sample.distinct(0) == rows && !sample.cells(0).any(is_attribute);
    }
    // JSON's keys have no order that means anything. In a table, a few repeats must not hide the
    // names: they get a message of their own later.
    header.delimiter.is_some() && sample.distinct(0) * 10 >= rows * 9
}

/// A warning for names from Parquet's first column, whose order is less often meant than a table's.
pub(super) fn doubt_of_first(header: &Header) -> Option<String> {
    let name = header.plain(0);
    let is_meant = header.index == Some(0) || name.ends_with("id") || ITEM_NAMES.contains(&&*name);
    (header.is_typed && !is_meant).then(|| {
        format!(
            "took the first column, {}, for names; --numbered keeps it as an attribute",
            header.mention(0)
        )
    })
}

pub(super) fn is_index_name(header: &Header, column: usize) -> bool {
    column < header.names.len() && INDEX_NAMES.contains(&&*header.plain(column))
}

/// Whether a column is only the row counter that pandas saves.
pub(super) fn is_counter(sample: &Sample, column: usize) -> bool {
    let header = sample.header;
    let is_range = header.index == Some(column) && header.names[column].is_empty();
    is_range || (is_index_name(header, column) && sample.counts_rows(column))
}

/// The first column of words, beside the column of `names`.
pub(super) fn title_column(sample: &Sample, names: usize) -> Option<usize> {
    let is_words = |cell: &str| {
        cell.contains(char::is_alphabetic)
            && !cell.starts_with(['[', '<'])
            && cell::parse_date(cell, None).is_none()
    };
    sample.columns().find(|&column| column != names && sample.mostly(column, is_words))
}
