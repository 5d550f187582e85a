//! Which cells hold the user, the items and the time.

use super::{
    InteractionOptions, by_name, by_position, names,
    time_columns::{self, TimeColumns},
};
use crate::{
    table::{ColumnRole, Result, Sample, Usual},
    train::known::Columns,
};

#[derive(Clone, Default)]
pub(super) struct Layout {
    /// `None` if each row is a user.
    pub user: Option<usize>,
    pub session: Option<usize>,
    /// The list of the items before the row's own.
    pub history: Option<usize>,
    /// In order.
    pub items: Vec<usize>,
    /// Whether each cell after the last of those is an item too.
    pub is_open: bool,
    /// Whether a cell of items may hold several.
    pub has_lists: bool,
    pub time: Option<TimeColumns>,
    /// The list with a time for each item of the history, or else of the row.
    pub times: Option<usize>,
    pub basket: Option<usize>,
    pub grade: Option<usize>,
    pub split: Option<usize>,
}

impl Layout {
    /// The sample has a row at least.
    pub fn find(columns: &mut Columns, options: &InteractionOptions) -> Result<Self> {
        let sample = columns.sample;
        if options.sequences {
            return Ok(Self::sequences(sample, sample.chosen(&options.item_column)?.unwrap_or(1)));
        }
        let (items, times) =
            (sample.chosen_all(&options.item_column)?, sample.chosen_all(&options.time_column)?);
        columns.taken.extend(items.iter().chain(&times));
        let mut layout = Self {
            user: columns.chosen(&options.user_column)?,
            history: columns.chosen(&options.history_column)?,
            items,
            time: times.first().map(|&main| TimeColumns { main, finer: times.get(1).copied() }),
            basket: columns.chosen(&options.basket_column)?,
            grade: columns.chosen(&options.grade_column)?,
            split: columns.named(Usual("split")).filter(|_| options.test_file),
            ..Self::default()
        };
        if sample.has_header() {
            by_name::complete(&mut layout, columns, options)?;
        } else if !options.test_file {
            by_position::complete(&mut layout, columns, options)?;
        }
        columns.taken.extend(&layout.items);
        layout.has_lists |=
            layout.items.iter().any(|&at| columns.all.get(at).is_some_and(|it| it.has_lists));
        let has_target = |at| !layout.items.is_empty() && !layout.items.contains(&at);
        if options.test_file && !layout.history.is_some_and(has_target) {
            let flags =
                "give --history-column and --item-column, or read a log with --interactions";
            return Err(sample.missing("history and target on each row", flags));
        } else if layout.items.is_empty() {
            return Err(sample.missing("column of items", "give --item-column"));
        } else if layout.has_one_item() && layout.user.is_none_or(|user| layout.items == [user]) {
            return Err(sample.missing("column of users", "give --user-column"));
        }
        time_columns::complete(&mut layout, columns, options)?;
        // Baskets matter only beside times.
        let has_times = layout.time.is_some() || layout.times.is_some();
        layout.basket = layout.basket.or(columns.named(names::BASKETS).filter(|_| has_times));

        let may_vary = |at| is_flag(sample, at) && (sample.distinct(at) > 1 || !sample.is_whole);
        let is_open = layout.grade.is_none() && !options.ungraded;
        let labels = columns.free(|it| is_open && it.is(names::LABELS) && may_vary(it.at));
        let labels = sample.readings("the marks of what was chosen", "--grade-column", &labels);
        labels.or(true, None, "in no column", "--no-grades").settle().map(|_| layout)
    }

    pub fn has_one_item(&self) -> bool {
        self.history.is_none() && !self.has_lists && !self.is_open && self.items.len() == 1
    }

    /// Each line has items from its `first` column on, after a user if there is room for one.
    pub fn sequences(sample: &Sample, first: usize) -> Self {
        Self {
            user: (first > 0).then_some(0),
            items: vec![first],
            is_open: true,
            has_lists: sample.width == first + 1,
            ..Self::default()
        }
    }

    /// The sessions count as unread, since only an anonymous user needs them.
    pub fn role(&self, column: usize) -> ColumnRole {
        match Some(column) {
            own if own == self.user => ColumnRole::User,
            own if own == self.times || self.time.is_some_and(|time| time.contains(column)) => {
                ColumnRole::Time
            }
            _ if self.items.contains(&column) || self.is_open => ColumnRole::Item,
            own if own == self.history => ColumnRole::History,
            own if own == self.basket => ColumnRole::Basket,
            own if own == self.grade => ColumnRole::Grade,
            own if own == self.split => ColumnRole::Split,
            _ => ColumnRole::Unread,
        }
    }
}

/// A `target` may also say whether the user clicked.
pub(super) fn is_flag(sample: &Sample, column: usize) -> bool {
    let is_flag = |cell: &str| {
        ["-1", "0", "1", "0.0", "1.0", "true", "false"].contains(&&*cell.to_lowercase())
    };
    sample.rows.len() > 1 && sample.all(column, is_flag)
}
