//! The names of a file's columns, and which row of a table holds them.

use super::{Expected, MAX_COLUMNS, Place, ReadError, ReadErrorKind, Row, cell, excerpt};

/// What is known of a file's columns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Header {
    /// As the file spells them. Empty if it has no header.
    pub(crate) names: Vec<String>,
    /// What stands between the cells of a text table. A sheet and a long delimiter count as a tab.
    pub(crate) delimiter: Option<u8>,
    /// Whether the columns come from a file that gives each a type, in an order.
    pub(crate) is_typed: bool,
    /// The column that pandas had as the index.
    pub(crate) index: Option<usize>,
}

impl Header {
    /// The column that holds the keys of a JSON object that maps each key to a row.
    pub(crate) const KEY: &str = "(key)";
    /// The column that holds a JSON row that is not a record. A list is there as JSON text.
    pub(crate) const VALUE: &str = "(value)";

    pub(super) fn push(&mut self, name: &str) -> Result<usize, ReadError> {
        if self.names.len() == MAX_COLUMNS {
            return Err(ReadError::limit("columns", MAX_COLUMNS));
        }
        self.names.push(name.into());
        Ok(self.names.len() - 1)
    }

    /// The column with the earliest of these [plain names](plain_name).
    pub(crate) fn find(&self, plain_names: &[&str]) -> Option<usize> {
        let own: Vec<_> = self.names.iter().map(|name| plain_name(name)).collect();
        plain_names.iter().find_map(|wanted| own.iter().position(|name| name == wanted))
    }

    /// The column that a user means by a name or by a number from 1, among `width` columns.
    pub(crate) fn choose(&self, wanted: &str, width: usize) -> Result<usize, ReadError> {
        let exact = self.names.iter().position(|name| name == wanted);
        let numbered = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < width);
        exact.or_else(|| self.find(&[&plain_name(wanted)])).or_else(numbered).ok_or_else(|| {
            let message = format!("no column is {}; {}", excerpt(wanted), self.describe(width));
            ReadError::new(ReadErrorKind::Columns, message)
        })
    }

    /// What chooses a column in an option: its name, or else its number from 1.
    pub(crate) fn label(&self, column: usize) -> String {
        let name = self.names.get(column).filter(|name| !name.is_empty());
        name.cloned().unwrap_or_else(|| (column + 1).to_string())
    }

    /// A column as a message names it.
    pub(crate) fn mention(&self, column: usize) -> String {
        match self.names.get(column).filter(|name| !name.is_empty()) {
            Some(name) => excerpt(name),
            None => format!("column {}", column + 1),
        }
    }

    /// A column's [plain name](plain_name), which is empty if it has none.
    pub(crate) fn plain(&self, column: usize) -> String {
        self.names.get(column).map(|name| plain_name(name)).unwrap_or_default()
    }

    /// Lists the columns for a message.
    pub(crate) fn describe(&self, width: usize) -> String {
        let names: Vec<_> = self.names.iter().take(20).map(|name| excerpt(name)).collect();
        match self.names.len() {
            0 => format!("the file has no header, and its last column is number {width}"),
            1..=20 => format!("the columns are {}", names.join(", ")),
            _ => format!("the columns are {} and more", names.join(", ")),
        }
    }

    /// The place of a column in the row that is at `start`.
    pub(crate) fn place(&self, start: Place, column: usize) -> Place {
        let is_own = |name: &&String| !["", Self::KEY, Self::VALUE].contains(&name.as_str());
        let column_name = self.names.get(column).filter(is_own).cloned();
        Place { column: start.column.or(Some(column + 1)), column_name, ..start }
    }

    /// Refuses a row with more cells than there are names: its cells may have shifted.
    pub(crate) fn check_width(&self, row: &Row) -> Result<(), ReadError> {
        let (expected, got) = (self.names.len(), row.len());
        if expected == 0 || got <= expected {
            return Ok(());
        }
        let message = format!(
            "expected {expected} cells as in the header, got {got}: \
             put quotes around a cell that holds the delimiter"
        );
        Err(ReadError::new(ReadErrorKind::Syntax, message).at(row.place(self, expected)))
    }
}

/// A column's name as its letters and digits in lower case: `Item ID` and `item_id` are `itemid`.
pub(crate) fn plain_name(name: &str) -> String {
    if [Header::KEY, Header::VALUE].contains(&name) {
        return name.into();
    }
    untyped(name).chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A column's name without the type that RecBole puts after it, as in `item_id:token`.
pub(crate) fn untyped(name: &str) -> &str {
    const TYPES: [&str; 4] = ["token", "token_seq", "float", "float_seq"];
    match name.rsplit_once(':') {
        Some((own, kind)) if TYPES.iter().any(|known| known.eq_ignore_ascii_case(kind)) => own,
        _ => name,
    }
}

/// Whether a cell is a number, a date or an ID, right or wrong, and so not a name.
pub(crate) fn looks_like_data(cell: &str) -> bool {
    let mut in_tag = false;
    let is_word = |c: char| {
        in_tag = (in_tag || c == '<') && c != '>';
        c.is_alphabetic() && !in_tag
    };
    let is_scientific =
        || cell.split_whitespace().all(|word| word.parse::<f64>().is_ok() && word.contains('+'));
    cell.contains(|c: char| c.is_ascii_digit()) && (!cell.chars().any(is_word) || is_scientific())
}

/// The position of the header among a table's first rows, and whether it has a usual name.
pub(super) fn locate(rows: &[Row], expected: &Expected) -> Option<(usize, bool)> {
    let filled = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
    let has_data = |row: &Row| !is_comment(row) && row.cells().any(looks_like_data);
    let known = |row: &Row| row.cells().filter(|cell| (expected.is_column_name)(cell)).count();
    if let Some(is_sure_name) = expected.is_sure_name {
        let first = rows.iter().position(|row| !is_comment(row))?;
        let is_header = |&at: &usize| {
            let is_known =
                known(&rows[at]) > 1 || (at == first && rows[at].cells().any(is_sure_name));
            is_known && !is_comment(&rows[at]) && !has_data(&rows[at])
        };
        return (first..rows.len()).find(is_header).map(|at| (at, true));
    }
    // What stands above a header is a title or a note, never a full row.
    let is_on_top = |at: usize| {
        rows[..at].iter().all(|above| !has_data(above) || filled(above) < filled(&rows[at]))
    };
    let named = (0..rows.len()).filter(|&at| {
        let row = &rows[at];
        let is_note = is_comment(row) && rows.get(at + 1).is_some_and(|next| !has_data(next));
        known(row) > 0 && !is_note && (!has_data(row) || numbers_count_up(row)) && is_on_top(at)
    });
    if let Some(at) = named.rev().max_by_key(|&at| known(&rows[at])) {
        return Some((at, true));
    }
    // pandas writes `,0,1,2` above an index and unnamed columns.
    if rows.first().is_some_and(|row| row.get(0).is_empty() && numbers_count_up(row)) {
        return Some((0, true));
    }
    let first_data = rows.iter().position(has_data)?;
    let at = first_data.checked_sub(1)?;
    let is_full = rows[at].len() >= rows[first_data].len() && !is_comment(&rows[at]);
    is_full.then_some((at, false))
}

/// As in `item,0,1,2`.
fn numbers_count_up(row: &Row) -> bool {
    let numbers = row.cells().filter(|cell| looks_like_data(cell));
    let counts_from = |first: usize| {
        let is_next = |(cell, n): (&str, usize)| cell::is_digits(cell) && cell.parse() == Ok(n);
        numbers.clone().zip(first..).all(is_next)
    };
    numbers.clone().count() > 1 && (counts_from(0) || counts_from(1))
}

/// `#12` may be an item's name, so a comment has a space after its mark.
pub(super) fn is_comment(row: &Row) -> bool {
    let first = row.get(0);
    first.starts_with("# ") || (!first.is_empty() && first.bytes().all(|byte| byte == b'#'))
}
