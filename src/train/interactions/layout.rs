//! Which cells hold the user, the items and the time.

use super::{
    InteractionOptions, by_name, by_position, names,
    time_columns::{self, TimeColumns},
};
use crate::{
    table::{ColumnRole, ReadError, Readings, Sample, Usual},
    train::known::Known,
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
    pub fn find(known: &Known, options: &InteractionOptions) -> Result<Self, ReadError> {
        let (sample, header) = (known.sample, known.sample.header);
        let times = sample.chosen_all(&options.time_column)?;
        let mut layout = Self {
            user: sample.chosen(&options.user_column)?,
            history: sample.chosen(&options.history_column)?,
            items: sample.chosen_all(&options.item_column)?,
            time: times.first().map(|&main| TimeColumns { main, finer: times.get(1).copied() }),
            basket: sample.chosen(&options.basket_column)?,
            grade: sample.chosen(&options.grade_column)?,
            ..Self::default()
        };
        if options.sequences {
            return Ok(Self::sequences(sample));
        } else if sample.has_header() {
            by_name::complete(&mut layout, known, options)?;
        } else if !options.test_file {
            by_position::complete(&mut layout, known, options)?;
        }
        layout.has_lists |= layout.items.iter().any(|&at| known.of(at).has_lists);
        if options.test_file
            && layout.history.is_none_or(|at| layout.items.is_empty() || layout.items.contains(&at))
        {
            return Err(ReadError::columns(format!(
                "found no history and target on each row ({}): give --history-column and \
                 --item-column, or read a log with --interactions",
                header.describe(sample.width)
            )));
        }
        let has_one_item = layout.history.is_none() && !layout.has_lists && layout.items.len() == 1;
        if has_one_item && layout.user.is_none_or(|user| layout.items == [user]) {
            return Err(missing(sample, "user"));
        }
        time_columns::complete(&mut layout, sample, options)?;
        // Baskets matter only beside times.
        let named = header.all(names::BASKETS).into_iter().find(|&at| layout.is_free(at));
        layout.basket =
            layout.basket.or(named.filter(|_| layout.time.is_some() || layout.times.is_some()));
        layout.split = header.find(Usual("split")).filter(|_| options.test_file);
        if layout.grade.is_none() && !options.ungraded {
            let is_label = |at| {
                names::LABELS.has(header.name(at)) && layout.is_free(at) && is_flag(sample, at)
            };
            let labels =
                sample.select(|at| is_label(at) && (sample.distinct(at) > 1 || !sample.is_whole));
            let chosen = |at| format!("only those that {} marks", header.mention(at));
            let readings = Readings::of("the interactions").or(true, (), "all rows", "--no-grades");
            labels
                .iter()
                .fold(readings, |all, &at| {
                    all.or(true, (), chosen(at), &sample.flag("--grade-column", &[at]))
                })
                .settle()?;
        }
        Ok(layout)
    }

    /// A user and then items on each line.
    pub fn sequences(sample: &Sample) -> Self {
        Self {
            user: Some(0),
            items: vec![1],
            is_open: true,
            has_lists: sample.width == 2,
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

    pub fn is_free(&self, column: usize) -> bool {
        self.role(column) == ColumnRole::Unread
    }
}

/// A `target` may also say whether the user clicked.
pub(super) fn is_flag(sample: &Sample, column: usize) -> bool {
    let is_flag =
        |cell: &str| ["0", "1", "0.0", "1.0", "true", "false"].contains(&&*cell.to_lowercase());
    sample.rows.len() > 1 && sample.all(column, is_flag)
}

pub(super) fn missing(sample: &Sample, what: &str) -> ReadError {
    let columns = sample.header.describe(sample.width);
    ReadError::columns(format!("found no column of {what}s ({columns}): give --{what}-column"))
}
