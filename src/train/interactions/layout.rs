//! Which cells hold the user, the items and the time.

use super::{
    InteractionOptions, headerless,
    names::{
        BASKET_NAMES, ITEM_NAMES, LIST_NAMES, SESSION_NAMES, TARGET_NAMES, USER_NAMES,
        VAGUE_LIST_NAMES,
    },
    test_file,
    time::Time,
    time_columns::{self, TimeColumns},
    unread,
};
use crate::{
    table::{ColumnRole, ReadError, ReadWarning, Sample, list},
    train::known::Known,
};

pub(super) struct Layout {
    /// `None` if each row is a user.
    pub user: Option<usize>,
    pub session: Option<usize>,
    pub items: ItemCells,
    pub time: Option<TimeColumns>,
    pub basket: Option<usize>,
    pub warnings: Vec<ReadWarning>,
}

#[derive(Clone)]
pub(super) enum ItemCells {
    One(usize),
    /// Several in one cell.
    List(usize),
    /// One in each cell, but for these.
    AllBut(Vec<usize>),
    /// A list, and the item that followed it.
    Window {
        history: usize,
        target: usize,
    },
}

/// The columns that the options name.
#[derive(Clone, Copy)]
pub(super) struct Chosen {
    pub user: Option<usize>,
    pub item: Option<usize>,
    pub history: Option<usize>,
    pub time: Option<usize>,
}

impl Layout {
    /// The sample has a row at least.
    pub fn find(sample: &Sample, options: &InteractionOptions) -> Result<Self, ReadError> {
        let known = Known { sample, catalog: options.catalog.as_ref() };
        let times = time_columns::chosen(sample, &options.time_column)?;
        let chosen = Chosen {
            user: sample.chosen(&options.user_column)?,
            item: sample.chosen(&options.item_column)?,
            history: sample.chosen(&options.history_column)?,
            time: times.map(|times| times.main),
        };
        if options.test_file {
            return test_file::find(known, chosen, options);
        }
        if options.sequences {
            return Ok(Self::sequences(sample));
        }
        let mut layout = match sample.has_header() {
            true => Self::by_header(known, chosen)?,
            false => headerless::find(known, chosen)?,
        };
        if let ItemCells::One(item) = layout.items {
            let is_list = |cell: &str| {
                !known.has(cell) && list::words(cell).filter(|word| known.has(word)).count() > 1
            };
            if sample.all(item, |cell| cell.starts_with('[') && !known.has(cell))
                || sample.mostly(item, is_list)
            {
                layout.items = ItemCells::List(item);
            } else if layout.user.is_none_or(|user| user == item) {
                return Err(missing(sample, "user"));
            }
        }
        if options.in_order {
            layout.time = None;
        } else if times.is_some_and(|times| times.finer.is_some()) {
            layout.time = times;
        } else {
            layout.find_time(sample, chosen.time, options);
        }
        layout.basket =
            sample.chosen(&options.basket_column)?.or_else(|| layout.named_basket(sample));
        layout.warnings.extend(unread::warnings(&layout, known, options));
        Ok(layout)
    }

    pub fn new(user: Option<usize>, items: ItemCells) -> Self {
        Self { user, session: None, items, time: None, basket: None, warnings: Vec::new() }
    }

    /// A user and then items on each line.
    pub fn sequences(sample: &Sample) -> Self {
        let items = if sample.width == 2 { ItemCells::List(1) } else { ItemCells::AllBut(vec![0]) };
        Self::new(Some(0), items)
    }

    pub fn by_header(known: Known, chosen: Chosen) -> Result<Self, ReadError> {
        let (sample, header) = (known.sample, known.sample.header);
        let taken = [chosen.user, chosen.item, chosen.history, chosen.time];
        let is_free = |column: &usize| !taken.contains(&Some(*column));
        let find =
            |names: &[&str]| names.iter().filter_map(|name| header.find(&[name])).find(is_free);
        let user = chosen.user.or_else(|| find(&USER_NAMES));
        let list = chosen.history.or_else(|| find(&LIST_NAMES));
        let target =
            find(&TARGET_NAMES).filter(|&column| list.is_some() && !is_flag(sample, column));
        let named = match list.is_some_and(|list| has_several(sample, list)) {
            true => target.or_else(|| find(&ITEM_NAMES)),
            false => find(&ITEM_NAMES).or(target),
        };

        let is_text = header.delimiter.is_some();
        let runs_over =
            is_text && header.names.len() == 2 && sample.rows.iter().any(|row| row.len() > 2);
        let is_numbered = |column: usize| {
            header.plain(column).strip_prefix("item").is_some_and(|n| n.parse::<u32>().is_ok())
        };
        let others =
            sample.columns().filter(is_free).filter(|&at| Some(at) != user && Some(at) != list);
        let item = match (chosen.item, named) {
            (Some(item), _) => Some(item),
            (None, None) if list == Some(1) && runs_over => {
                return Ok(Self::new(user, ItemCells::AllBut(vec![0])));
            }
            // As in `user,item_1,item_2`.
            (None, None)
                if list.is_none() && is_text && header.find(&["item1", "item0"]).is_some() =>
            {
                let others = sample.columns().filter(|&column| !is_numbered(column)).collect();
                return Ok(Self::new(user, ItemCells::AllBut(others)));
            }
            (None, None) if list.is_some() => None,
            (None, named) => known.item_column(named, others.filter(|&at| !has_lists(sample, at))),
        };

        let items = match (item, list) {
            (None, None) => return Err(missing(sample, "item")),
            (None, Some(list)) => ItemCells::List(list),
            (Some(item), _) => match chosen.history.or_else(|| history_of(item, list, known)) {
                Some(history) => ItemCells::Window { history, target: item },
                None => ItemCells::One(item),
            },
        };
        let session = SESSION_NAMES
            .iter()
            .filter_map(|name| header.find(&[name]))
            .find(|&at| Some(at) != user);
        let mut layout = Self { session, ..Self::new(user, items) };
        if let Some(item) = item.filter(|_| chosen.item.is_none() && item != named) {
            let message =
                format!("took {} for the items, as it matches the catalogue", header.mention(item));
            layout.warn(sample, message);
        }
        Ok(layout)
    }

    fn find_time(&mut self, sample: &Sample, chosen: Option<usize>, options: &InteractionOptions) {
        let order = options.reading.date_order;
        let found = self.time.take().map(|time| time.main);
        let free: Vec<_> =
            sample.columns().filter(|&at| self.role(at) == ColumnRole::Unread).collect();
        let has_one_item = matches!(self.items, ItemCells::One(_) | ItemCells::Window { .. });
        let mut main =
            chosen.or(found).or_else(|| time_columns::named(sample).filter(|at| free.contains(at)));
        if main.is_none() && has_one_item {
            main = time_columns::by_content(sample, &free);
            if let Some(column) = main {
                let column = sample.header.mention(column);
                self.warn(
                    sample,
                    format!("took {column} for the times; --in-order keeps the file's order"),
                );
            } else if !free.is_empty() && matches!(self.items, ItemCells::One(_)) {
                let message = "found no column of times, so the rows count as in order; \
                               --time-column names one";
                self.warn(sample, message);
            }
        }
        // Beside a list of items there may be one time, or a list of them.
        let is_single =
            |column| sample.rows.iter().all(|row| Time::parse(row.get(column), order).is_some());
        let is_listed =
            |column| if has_one_item { has_lists(sample, column) } else { !is_single(column) };
        if main.take_if(|&mut column| chosen.is_none() && is_listed(column)).is_some() {
            self.warn(sample, "some rows have no single time, so the rows count as in order");
        }
        self.time =
            main.map(|main| TimeColumns::around(main, chosen.is_some(), sample, &free, order));
    }

    /// Baskets matter only beside times.
    fn named_basket(&self, sample: &Sample) -> Option<usize> {
        let mut named = BASKET_NAMES.iter().filter_map(|name| sample.header.find(&[name]));
        named.find(|&column| self.time.is_some() && self.role(column) == ColumnRole::Unread)
    }

    pub fn warn(&mut self, sample: &Sample, message: impl Into<String>) {
        self.warnings.push(ReadWarning::new(sample.rows[0].start.clone(), message));
    }

    /// The sessions count as unread, since only an anonymous user needs them.
    pub fn role(&self, column: usize) -> ColumnRole {
        match &self.items {
            _ if self.user == Some(column) => ColumnRole::User,
            _ if self.time.is_some_and(|time| time.contains(column)) => ColumnRole::Time,
            ItemCells::One(own) | ItemCells::List(own) if *own == column => ColumnRole::Item,
            ItemCells::Window { target, .. } if *target == column => ColumnRole::Item,
            ItemCells::Window { history, .. } if *history == column => ColumnRole::History,
            ItemCells::AllBut(others) if !others.contains(&column) => ColumnRole::Item,
            _ if self.basket == Some(column) => ColumnRole::Basket,
            _ => ColumnRole::Unread,
        }
    }
}

/// The column with the items before `item`: one that is named after it, or else the usual `list`.
fn history_of(item: usize, list: Option<usize>, known: Known) -> Option<usize> {
    let (sample, header) = (known.sample, known.sample.header);
    if has_lists(sample, item) {
        return None;
    }
    let own = header.plain(item);
    let names = [
        format!("history{own}"),
        format!("history{own}s"),
        format!("hist{own}"),
        format!("{own}list"),
    ];
    let is_target = TARGET_NAMES.contains(&&*own);
    let usual = list.filter(|&list| is_target || !VAGUE_LIST_NAMES.contains(&&*header.plain(list)));
    // A column of such a name may also count the rows, or hold a note.
    let is_other = |column: usize| {
        (!is_target && !has_several(sample, column) && !known.has_items(column))
            || (known.share(item) > 0.5 && known.share(column) == 0.0)
    };
    header.find(&names.each_ref().map(String::as_str)).or(usual.filter(|&list| !is_other(list)))
}

/// Whether some cell is a list.
fn has_several(sample: &Sample, column: usize) -> bool {
    sample.cells(column).any(|cell| cell.starts_with('[') || list::words(cell).nth(1).is_some())
}

fn has_lists(sample: &Sample, column: usize) -> bool {
    sample.all(column, |cell| cell.starts_with('['))
}

/// A `target` may also say whether the user clicked.
pub(super) fn is_flag(sample: &Sample, column: usize) -> bool {
    sample.rows.len() > 1
        && sample
            .all(column, |cell| matches!(cell, "0" | "1" | "true" | "false" | "True" | "False"))
}

pub(super) fn missing(sample: &Sample, what: &str) -> ReadError {
    let columns = sample.header.describe(sample.width);
    ReadError::columns(format!("found no column of {what}s ({columns}): give --{what}-column"))
}
