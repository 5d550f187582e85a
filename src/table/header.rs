//! The names of a file's columns, and which row of a table holds them.

use super::{Expected, MAX_COLUMNS, Place, ReadError, Result, Row, cell, excerpt};

/// The [plain names](plain_name) that a column usually has, between spaces and the likeliest first.
#[derive(Clone, Copy)]
pub(crate) struct Usual(pub(crate) &'static str);

impl Usual {
    /// Whether a name, as a file spells it, is one of these.
    pub(crate) fn has(self, name: &str) -> bool {
        let plain = plain_name(name);
        self.0.split(' ').any(|usual| usual == plain)
    }

    /// Whether one of these is a part of a name.
    pub(crate) fn is_in(self, name: &str) -> bool {
        let plain = plain_name(name);
        self.0.split(' ').any(|usual| plain.contains(usual))
    }
}

/// What is known of a file's columns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Header {
    /// The column names as the file spells them. Empty if it has no header.
    pub(crate) names: Vec<String>,
    /// What stands between the cells of a text table. A sheet and a long delimiter count as a tab.
    pub(crate) delimiter: Option<u8>,
    pub(super) is_sheet: bool,
    /// The column that pandas had as the index.
    pub(crate) index: Option<usize>,
}

impl Header {
    /// The column that holds the keys of a JSON object that maps each key to a row.
    pub(crate) const KEY: &str = "(key)";
    /// The column that holds a JSON row that is not a record.
    pub(crate) const VALUE: &str = "(value)";

    pub(super) fn push(&mut self, name: &str) -> Result<usize> {
        if self.names.len() == MAX_COLUMNS {
            return Err(ReadError::limit("columns", MAX_COLUMNS));
        }
        self.names.push(name.into());
        Ok(self.names.len() - 1)
    }

    /// The columns that have one of these names, in the order of the names.
    pub(crate) fn all(&self, usual: Usual) -> Vec<usize> {
        let own: Vec<_> = self.names.iter().map(|name| plain_name(name)).collect();
        usual.0.split(' ').filter_map(|wanted| own.iter().position(|name| name == wanted)).collect()
    }

    pub(crate) fn find(&self, usual: Usual) -> Option<usize> {
        self.all(usual).first().copied()
    }

    /// The keys and the values of a JSON object that has no records.
    pub(crate) fn map(&self) -> Option<(usize, usize)> {
        self.find(Usual(Self::KEY)).zip(self.find(Usual(Self::VALUE)))
    }

    /// A column's name, which is empty if it has none.
    pub(crate) fn name(&self, column: usize) -> &str {
        self.names.get(column).map_or("", String::as_str)
    }

    /// The column that a user means by a name or by a number from 1, among `width` columns.
    pub(crate) fn choose(&self, wanted: &str, width: usize) -> Result<usize> {
        let exact = self.names.iter().position(|name| name == wanted);
        let numbered = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < width);
        let plain = || self.names.iter().position(|name| plain_name(name) == plain_name(wanted));
        exact.or_else(plain).or_else(numbered).ok_or_else(|| {
            ReadError::columns(format!(
                "no column is {}; {}",
                excerpt(wanted),
                self.describe(width)
            ))
        })
    }

    /// What chooses a column in an option: its name, or else its number from 1.
    pub(crate) fn label(&self, column: usize) -> String {
        let name = self.names.get(column).filter(|name| !name.is_empty());
        name.cloned().unwrap_or_else(|| (column + 1).to_string())
    }

    /// A column as a message names it.
    pub(crate) fn mention(&self, column: usize) -> String {
        match self.name(column) {
            "" => format!("column {}", column + 1),
            Self::KEY => "the keys".into(),
            Self::VALUE => "the values".into(),
            name => excerpt(name),
        }
    }

    /// A column's [plain name](plain_name), which is empty if it has none.
    pub(crate) fn plain(&self, column: usize) -> String {
        plain_name(self.name(column))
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

/// The position of the header among a table's first rows.
pub(super) fn locate(rows: &[Row], delimiter: Option<u8>, expected: &Expected) -> Option<usize> {
    let filled = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
    let has_data = |row: &Row| !is_comment(row) && row.cells().any(looks_like_data);
    let known = |row: &Row| row.cells().filter(|cell| expected.is_name(cell)).count();
    // pandas leaves the name of its index empty, as in `,0,1,2`.
    let is_indexed = |row: &Row| row.get(0).is_empty() && (numbers_count_up(row) || !has_data(row));
    let indexed = rows.first().filter(|row| is_indexed(row)).map(|_| 0);
    if let Some(words) = expected.words {
        let first = rows.iter().position(|row| !is_comment(row))?;
        let named = (first..rows.len()).find(|&at| {
            let row = &rows[at];
            let is_known = known(row) > 1
                || (at == first
                    && row.cells().any(|cell| expected.is_name(cell) && !words.has(cell)));
            is_known && !is_comment(row) && !has_data(row)
        });
        return named.or(indexed.filter(|_| rows.get(1).is_some_and(|row| row.get(0) == "0")));
    }
    // A word above a column of nothing but numbers or IDs cannot be one of its cells.
    let heads_data = |at: usize| {
        let is_row = |row: &&Row| !is_comment(row) && !row.cells().eq(rows[at].cells());
        (0..rows[at].len()).any(|column| {
            let cells = rows[at + 1..].iter().filter(is_row).map(|row| row.get(column));
            let mut cells = cells.filter(|cell| !cell.is_empty()).peekable();
            cells.peek().is_some() && cells.all(looks_like_data)
        })
    };
    // What stands above a header is a title or a note, and could not be a row.
    let is_on_top = |at: usize| {
        let is_narrow = |above: &Row| filled(above) < filled(&rows[at]) && delimiter != Some(b' ');
        let is_title = |above: &Row| !has_data(above) && (heads_data(at) || known(&rows[at]) > 1);
        rows[..at].iter().all(|above| is_comment(above) || is_narrow(above) || is_title(above))
    };
    let named = (0..rows.len()).filter(|&at| {
        let row = &rows[at];
        let is_note = is_comment(row) && rows.get(at + 1).is_some_and(|next| !has_data(next));
        let is_sentence = delimiter == Some(b' ') && known(row) < filled(row) && !heads_data(at);
        let has_names = known(row) > 0 && (!has_data(row) || numbers_count_up(row));
        has_names && !is_note && !is_sentence && is_on_top(at)
    });
    if let Some(at) = named.rev().max_by_key(|&at| known(&rows[at])) {
        return Some(at);
    }
    if indexed.is_some() && numbers_count_up(&rows[0]) {
        return indexed;
    }
    let at = rows.iter().position(has_data)?.checked_sub(1)?;
    let is_full = rows[at].len() >= rows[at + 1].len() && !is_comment(&rows[at]);
    // A title may be a number, but a whole column of them is rare.
    let is_title = expected.has_prose && (rows[at].len() == 1 || at > 0 && rows.len() < at + 4);
    (is_full && !is_title && heads_data(at)).then_some(at)
}

/// Whether a row's numbers count up, as in the header `item,0,1,2`.
fn numbers_count_up(row: &Row) -> bool {
    let numbers = row.cells().filter(|cell| looks_like_data(cell));
    let counts_from = |first: usize| {
        let is_next = |(cell, n): (&str, usize)| cell::is_digits(cell) && cell.parse() == Ok(n);
        numbers.clone().zip(first..).all(is_next)
    };
    numbers.clone().count() > 1 && (counts_from(0) || counts_from(1))
}

/// Whether a row is a comment. `#12` may be an item's name, so a comment has a space after its
/// mark.
pub(super) fn is_comment(row: &Row) -> bool {
    let first = row.get(0);
    first.starts_with("# ") || (!first.is_empty() && first.bytes().all(|byte| byte == b'#'))
}
