//! Which cells hold the user, the items and the time.

use std::collections::HashSet;

use super::{InteractionOptions, time::Time};
use crate::catalog::{
    ReadError, ReadErrorKind, ReadWarning,
    input::{Header, Row, looks_like_data, plain_name},
};

/// Each in order of preference, as plain names. Those that end in a type are RecBole's.
const USER_NAMES: [&str; 13] = [
    "userid",
    "user",
    "uid",
    "useridtoken",
    "customerid",
    "customer",
    "reviewerid",
    "visitorid",
    "clientid",
    "sessionid",
    "session",
    "username",
    Header::KEY,
];
const ITEM_NAMES: [&str; 13] = [
    "itemid",
    "item",
    "iid",
    "itemidtoken",
    "asin",
    "parentasin",
    "sku",
    "productid",
    "stockcode",
    "articleid",
    "movieid",
    "videoid",
    "product",
];
const LIST_NAMES: [&str; 6] =
    ["items", "itemids", "history", "sequence", "itemidlist", Header::VALUE];
const TIME_NAMES: [&str; 11] = [
    "timestamp",
    "time",
    "ts",
    "timestampfloat",
    "unixreviewtime",
    "datetime",
    "eventtime",
    "createdat",
    "invoicedate",
    "date",
    "position",
];
/// A header is looked for in this many rows.
const TOP_ROWS: usize = 32;
/// No number up to this is taken for a time unasked: it is as likely to be a rating.
const MAX_RATING: f64 = 10.0;

pub(super) struct Layout {
    /// `None` if each row is a user.
    pub user: Option<usize>,
    pub items: ItemCells,
    pub time: Option<usize>,
    /// The columns that [`ItemCells::Rest`] leaves out.
    pub others: Vec<usize>,
}

#[derive(Clone, Copy)]
pub(super) enum ItemCells {
    One(usize),
    /// Several in one cell.
    List(usize),
    /// One in each cell, but for those of [`Layout::others`].
    Rest,
}

pub(super) fn is_column_name(name: &str, options: &InteractionOptions) -> bool {
    let plain = plain_name(name);
    let chosen = [&options.user_column, &options.item_column, &options.time_column];
    let usual = [&USER_NAMES[..], &ITEM_NAMES, &LIST_NAMES, &TIME_NAMES];
    usual.iter().any(|names| names.contains(&&*plain))
        || chosen.into_iter().flatten().any(|own| !looks_like_data(own) && plain_name(own) == plain)
}

/// The place of a text table's header, which must have a known name: taking any row of words for
/// one, as in a catalogue, would lose a user whose items are words.
pub(super) fn locate_header(rows: &[Row], options: &InteractionOptions) -> Option<usize> {
    let known = |row: &Row| row.cells().filter(|cell| is_column_name(cell, options)).count();
    let is_header = |(at, row): (usize, &Row)| {
        // Below a title, one known name could be an item's by chance.
        !row.cells().any(looks_like_data) && known(row) > usize::from(at > 0)
    };
    rows.iter().enumerate().take(TOP_ROWS).position(is_header)
}

impl Layout {
    /// `rows` are the first below the header, and at least one.
    pub fn find(
        header: &Header,
        rows: &[Row],
        options: &InteractionOptions,
        warnings: &mut Vec<ReadWarning>,
    ) -> Result<Self, ReadError> {
        let width = rows.iter().map(Row::len).max().unwrap_or(0).max(header.names.len());
        let column = |chosen: &Option<String>, usual: &[&str]| match chosen {
            Some(name) => header.choose(name, width).map(Some),
            None => Ok(header.find(usual)),
        };
        let user = column(&options.user_column, &USER_NAMES)?;
        let item = column(&options.item_column, &ITEM_NAMES)?;
        let time = column(&options.time_column, &TIME_NAMES)?;
        let (list, has_header) = (header.find(&LIST_NAMES), !header.names.is_empty());
        let mut warn =
            |message: String| warnings.push(ReadWarning::new(rows[0].start.clone(), message));
        let missing = |what: &str| {
            let columns = header.describe(width);
            let message = format!("found no column of {what}s ({columns}): give --{what}-column");
            Err(ReadError::new(ReadErrorKind::Columns, message))
        };

        let is_text = header.delimiter.is_some();
        let runs_over = is_text && header.names.len() == 2 && width > 2;
        let mut others = vec![0];
        let items = match (item, list) {
            _ if options.sequences => return Ok(Self::sequences(width)),
            (None, Some(1)) if runs_over => ItemCells::Rest,
            (Some(item), _) if rows.iter().all(|row| row.get(item).starts_with('[')) => {
                ItemCells::List(item)
            }
            (Some(item), _) => ItemCells::One(item),
            (None, Some(list)) => ItemCells::List(list),
            // As in `user,item_1,item_2`.
            (None, None) if is_text && header.find(&["item1", "item0"]).is_some() => {
                let is_item = |name: &str| {
                    plain_name(name).strip_prefix("item").is_some_and(|n| n.parse::<u32>().is_ok())
                };
                others =
                    (0..header.names.len()).filter(|&at| !is_item(&header.names[at])).collect();
                ItemCells::Rest
            }
            (None, None) if has_header => return missing("item"),
            (None, None) if time.is_some() => ItemCells::One(1),
            (None, None) if user.is_some_and(|user| user > 0) => return missing("item"),
            (None, None) => {
                let layout = Self::guess(rows, width, options)?;
                if let Some(time) = layout.time {
                    warn(format!(
                        "took the columns for user, item and, in column {}, time; \
                         --sequences reads a user and items on each line",
                        time + 1
                    ));
                }
                return Ok(layout);
            }
        };
        let user = user.or((!has_header).then_some(0));
        match items {
            ItemCells::One(_) if user.is_none() => return missing("user"),
            ItemCells::One(item) if user == Some(item) => return missing("user"),
            ItemCells::One(_) if time.is_none() && width > 2 && options.item_column.is_none() => {
                warn("found no column of times, so the rows count as in order; --time-column names one".into());
            }
            _ => {}
        }
        // Beside a list of items there may be one time, or a list of them.
        let is_single = |&column: &usize| {
            rows.iter()
                .all(|row| Time::parse(row.get(column), options.reading.date_order).is_some())
        };
        let is_needed = matches!(items, ItemCells::One(_)) || options.time_column.is_some();
        let used = time.filter(|column| is_needed || is_single(column));
        if used != time {
            warn("some rows have no single time, so the rows count as in order".into());
        }
        Ok(Self { user, items, time: used, others })
    }

    fn user_first(items: ItemCells, time: Option<usize>) -> Self {
        Self { user: Some(0), items, time, others: vec![0] }
    }

    fn sequences(width: usize) -> Self {
        let items = if width == 2 { ItemCells::List(1) } else { ItemCells::Rest };
        Self::user_first(items, None)
    }

    /// Without a header, a table shows itself by users that repeat in rows of one length.
    fn guess(rows: &[Row], width: usize, options: &InteractionOptions) -> Result<Self, ReadError> {
        let users: HashSet<_> = rows.iter().map(|row| row.get(0)).collect();
        let users_repeat = users.len() < rows.len();
        let mostly = |test: &dyn Fn(&Row) -> bool| {
            rows.iter().filter(|row| test(row)).count() * 4 >= rows.len() * 3
        };
        if width == 2 && users_repeat {
            return Ok(Self::user_first(ItemCells::One(1), None));
        }
        let Some(length) = (3..=5).find(|&length| mostly(&|row| row.len() == length)) else {
            return Ok(Self::sequences(width));
        };
        let time = |row: &Row| Time::parse(row.get(length - 1), options.reading.date_order);
        let is_moment = |row: &Row| time(row).is_some_and(|t| t.is_date || t.readings[0] > 1e8);
        // Items may be large numbers too, but then those beside them are as long.
        let has_moments =
            mostly(&is_moment) && !mostly(&|row| row.get(1).len() == row.get(length - 1).len());
        let is_large = |time: Time| time.is_date || time.readings[0] > MAX_RATING;
        let has_times =
            mostly(&|row| time(row).is_some()) && rows.iter().filter_map(time).any(is_large);
        if has_times && (users_repeat || has_moments) {
            return Ok(Self::user_first(ItemCells::One(1), Some(length - 1)));
        }
        if users_repeat {
            let message = format!(
                "column {length} may hold times, ratings or items: give --time-column, \
                 --item-column or --sequences"
            );
            return Err(ReadError::new(ReadErrorKind::Ambiguous, message).at(rows[0].start.clone()));
        }
        Ok(Self::sequences(width))
    }
}
