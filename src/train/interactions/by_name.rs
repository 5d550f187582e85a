//! The user, the items and the history of a log that has a header.

use super::{
    InteractionOptions,
    layout::{Layout, is_flag},
    names::*,
};
use crate::{
    table::{Header, Result, Usual, plain_name, plainest},
    train::known::{Column, Columns},
};

/// Finds what the options have left open.
pub(super) fn complete(
    layout: &mut Layout,
    columns: &mut Columns,
    options: &InteractionOptions,
) -> Result<()> {
    let sample = columns.sample;
    let named = columns.named(USERS).or(columns.named(Usual(Header::KEY)));
    layout.user = layout.user.or_else(|| columns.take(named));
    layout.session = columns.named(SESSIONS);
    // User 0 may be somebody, or stand for all who did not sign in.
    if let (Some(user), Some(session), None) = (layout.user, layout.session, &options.user_column)
        && sample.mostly(user, |cell| cell == "0")
        && sample.distinct(session) > 1
    {
        columns.settle("user", &[user, session])?;
    }
    // Without a catalogue, only its name tells a list from a text of several words.
    for column in &mut columns.all {
        let is_named = column.is(LISTS)
            || column.is(HISTORIES)
            || !columns.has_catalog && column.mentions(OF_LISTS);
        column.has_lists |= column.has_several && is_named;
    }
    if layout.items.is_empty() && !find_items(layout, columns)? {
        return Ok(());
    }
    if let (&[item], None, false) = (&layout.items[..], layout.history, options.no_history) {
        layout.history = find_history(columns.all[item], columns)?;
    }
    Ok(())
}

fn is_history(column: &Column) -> bool {
    column.is(HISTORIES) || column.has_lists && column.mentions(EARLIER) && column.may_be_items()
}

/// Whether the items may have a history before them.
fn find_items(layout: &mut Layout, columns: &mut Columns) -> Result<bool> {
    let sample = columns.sample;
    let named = |usual| {
        columns.free(|it| {
            it.is(usual) && it.filled >= 0.5 && !(it.is(TARGETS) && is_flag(sample, it.at))
        })
    };
    let part = |usual| {
        columns.named(usual).filter(|&at| !is_flag(sample, at) && !columns.all[at].has_marks)
    };
    let [train, valid, test] = PARTS.map(part);
    let parts = [train.or(part(HISTORIES)), valid, test.or(part(TARGETS))];
    if valid.or(test).is_some() && parts.iter().flatten().count() > 1 {
        (layout.items, layout.has_lists) = (parts.into_iter().flatten().collect(), true);
        return Ok(false);
    }
    let mut likely = Vec::from(ITEMS.map(named));
    let has_history = layout.history.is_some() || !columns.free(|it| it.has_lists).is_empty();
    let is_first = has_history && named(TARGETS).iter().all(|&at| !columns.all[at].has_marks);
    likely.insert(if is_first { 0 } else { likely.len() }, named(TARGETS));
    if likely.iter().any(|group| !group.is_empty()) {
        layout.items.extend(columns.items(&likely, |it| !it.has_lists)?);
        return Ok(true);
    }

    let numbered = columns.free(|it| {
        plain_name(it.name).strip_prefix("item").is_some_and(|n| n.parse::<u32>().is_ok())
    });
    if !numbered.is_empty() {
        layout.items = numbered;
        return Ok(false);
    }
    let of_items = columns.free(|it| it.has_lists && it.mentions(OF_ITEMS) && it.may_be_items());
    let lists = [named(HISTORIES), named(LISTS), columns.free(is_history), of_items];
    let list = layout
        .history
        .take()
        .map_or_else(|| columns.items(&lists, |it| it.filled >= 0.5), |at| Ok(Some(at)))?;
    let Some(list) = list else { return Ok(false) };
    layout.items = vec![list];
    layout.has_lists = columns.all[list].has_lists || lists.concat().contains(&list);
    // `user,items` above `ann,mug,cup`.
    layout.is_open = sample.width == 2 && list == 1 && sample.rows.iter().any(|row| row.len() > 2);
    if layout.has_lists {
        // Another column of items may be what followed the list. Beside a whole sequence with its
        // times, numbers rather describe the user.
        let is_whole = !columns.all[list].mentions(Usual("hist prev past input"))
            && !columns.free(|it| it.has_several && it.mentions(Usual("timestamp"))).is_empty();
        let is_users =
            |it: &Column| is_whole && it.has_numbers && !it.mentions(OF_ITEMS) && !it.is(LABELS);
        let rivals = columns.free(|it| it.has_items && it.may_be_items() && !is_users(it));
        columns.settle("item", &[vec![list], rivals].concat())?;
    }
    Ok(false)
}

fn find_history(item: Column, columns: &mut Columns) -> Result<Option<usize>> {
    let (own, is_target) = (plain_name(item.name), item.is(TARGETS));
    let after_item = [
        format!("history{own}"),
        format!("history{own}s"),
        format!("hist{own}"),
        format!("{own}list"),
    ];
    // A column of such a name may also count the rows, or hold a note.
    let holds = |it: &Column| {
        (is_target || it.has_several || it.has_items) && (item.share < 0.5 || it.share > 0.0)
    };
    let plain = plainest([
        columns.free(|it| after_item.contains(&plain_name(it.name))),
        columns.free(|it| it.is(HISTORIES) && holds(it)),
        columns.free(|it| is_history(it) && holds(it)),
    ]);
    let may_hold =
        |it: &Column| it.has_items || is_target && (it.is(LISTS) || !columns.has_catalog);
    let vague = columns.free(|it| it.has_lists && it.may_be_items() && may_hold(it));
    let may_have_none = plain.is_empty() && !is_target;
    let histories =
        columns.sample.readings("the history", "--history-column", &plainest([plain, vague]));
    Ok(columns.take(histories.or(may_have_none, None, "in no column", "--no-history").settle()?))
}
