//! The columns of a log that are not read, though they look as if they should be.

use super::{
    InteractionOptions,
    layout::{Layout, is_flag},
    names::{ITEM_NAMES, LIST_NAMES, TARGET_NAMES},
    time_columns,
};
use crate::{
    table::{ColumnRole, Place, ReadWarning},
    train::known::Known,
};

/// The names of columns in which 0 marks an item that was shown and not chosen.
const LABEL_NAMES: [&str; 5] = ["label", "click", "clicked", "isclick", "target"];

pub(super) fn warnings(
    layout: &Layout,
    known: Known,
    options: &InteractionOptions,
) -> Vec<ReadWarning> {
    let (sample, mut warnings) = (known.sample, Vec::new());
    let is_unread = |&column: &usize| {
        layout.role(column) == ColumnRole::Unread || Some(column) == layout.session
    };
    for column in sample.columns().filter(is_unread) {
        let name = sample.header.plain(column);
        let is_named =
            [&ITEM_NAMES[..], &TARGET_NAMES, &LIST_NAMES].iter().any(|all| all.contains(&&*name));
        let doubt = if Some(column) == layout.session {
            // User 0 may be somebody, so it is not taken for anonymous unasked.
            if !layout.user.is_some_and(|user| sample.mostly(user, |cell| cell == "0"))
                || sample.distinct(column) < 2
            {
                continue;
            }
            "is not read for users, but most rows have the user 0; if that is nobody, give this column \
             to --user-column"
        } else if LABEL_NAMES.contains(&&*name) && is_flag(sample, column) {
            if sample.distinct(column) < 2 {
                continue;
            }
            "is not read, so the rows that it marks as negative count as interactions too"
        } else if options.test_file && name == "split" && sample.distinct(column) > 1 {
            "is not read, so the rows of every split are measured"
        } else if is_named || known.has_items(column) {
            "looks like items, but is not read; --item-column and --history-column choose them"
        } else if !options.in_order && time_columns::looks_like_times(sample, column) {
            "looks like times, but is not read; --time-column chooses them"
        } else {
            continue;
        };
        let message = format!("{} {doubt}", sample.header.mention(column));
        warnings.push(ReadWarning::new(Place::default(), message));
    }
    warnings
}
