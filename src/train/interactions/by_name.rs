//! The user, the items and the history of a log that has a header.

use super::{
    InteractionOptions,
    layout::{Layout, is_flag, missing},
    names,
};
use crate::{
    table::{Header, ReadError, Sample, Usual, list, plainest},
    train::known::{Known, NOT_ITEMS},
};

/// A list with such a word in its name holds what came before.
const EARLIER: Usual = Usual("hist seq prev past");
/// Without a catalogue, only such a word shows that a list holds items.
const OF_ITEMS: Usual = Usual("item article movie product video asin");

/// Finds what the options have left open.
pub(super) fn complete(
    layout: &mut Layout,
    known: &Known,
    options: &InteractionOptions,
) -> Result<(), ReadError> {
    let (sample, header) = (known.sample, known.sample.header);
    if layout.user.is_none() {
        let named = [names::USERS, Usual(Header::KEY)].map(|usual| header.all(usual)).concat();
        layout.user = named.into_iter().find(|&at| layout.is_free(at));
    }
    layout.session = header.all(names::SESSIONS).into_iter().find(|&at| Some(at) != layout.user);
    // User 0 may be somebody, or stand for all who did not sign in.
    if let (Some(user), Some(session), None) = (layout.user, layout.session, &options.user_column)
        && sample.mostly(user, |cell| cell == "0")
        && sample.distinct(session) > 1
        && (sample.is_whole || sample.distinct(user) > 2)
    {
        sample
            .readings("the users, of whom most are 0,", "--user-column", &[user, session])
            .settle()?;
    }

    // Most rows have items, though a history may be empty.
    let free =
        sample.select(|at| layout.is_free(at) && sample.cells(at).count() * 2 >= sample.rows.len());
    let among = |test: &dyn Fn(usize) -> bool| sample.select(|at| free.contains(&at) && test(at));
    let named = |usual: Usual| among(&|at| usual.has(header.name(at)));
    let is_list = |at| known.of(at).has_lists || has_several(sample, at) && !known.has_catalog;
    let is_earlier = |at| {
        let name = header.name(at);
        names::HISTORIES.has(name) || is_list(at) && EARLIER.is_in(name) && !NOT_ITEMS.is_in(name)
    };
    let lists = [named(names::HISTORIES), named(names::LISTS), among(&is_earlier)];

    if layout.items.is_empty() {
        let targets = among(&|at| names::TARGETS.has(header.name(at)) && !is_flag(sample, at));
        let has_history = layout.history.is_some()
            || !among(&|at| {
                (is_earlier(at) || known.of(at).has_lists || lists[1].contains(&at))
                    && has_several(sample, at)
            })
            .is_empty();
        let mut likely = Vec::from(names::ITEMS.map(named));
        likely.insert(if has_history { 0 } else { likely.len() }, targets);
        let numbered = sample.select(|at| {
            header.plain(at).strip_prefix("item").is_some_and(|n| n.parse::<u32>().is_ok())
        });
        let parts =
            Vec::from_iter(header.all(names::PARTS).into_iter().filter(|at| free.contains(at)));
        let runs_over = header.delimiter.is_some()
            && sample.width == 2
            && sample.rows.iter().any(|row| row.len() > 2);

        if !likely.concat().is_empty() {
            layout.items.extend(known.item_column(&likely, &among(&|at| !is_list(at)))?);
        } else if runs_over && lists.concat().contains(&1) {
            (layout.items, layout.is_open) = (vec![1], true);
        } else if parts.len() > 1 {
            (layout.items, layout.has_lists) = (parts, true);
        } else if !numbered.is_empty() {
            layout.items = numbered;
        } else {
            let of_items = among(&|at| {
                is_list(at) && OF_ITEMS.is_in(header.name(at)) && !NOT_ITEMS.is_in(header.name(at))
            });
            let found = match layout.history.take() {
                Some(history) => Some(history),
                None => known.item_column(&[&lists[..], &[of_items]].concat(), &free)?,
            };
            let found = found.ok_or_else(|| missing(sample, "item"))?;
            layout.has_lists = lists.concat().contains(&found)
                || is_list(found)
                || options.history_column.is_some();
            // Another column of items may be what followed the list.
            let mut rivals = among(&|at| {
                at != found && known.of(at).has_items && !NOT_ITEMS.is_in(header.name(at))
            });
            rivals.insert(0, found);
            sample
                .readings(
                    "the latest items",
                    "--item-column",
                    &rivals[..if layout.has_lists { rivals.len() } else { 1 }],
                )
                .settle()?;
            layout.items.push(found);
            return Ok(());
        }
    }
    let (&[item], None, false) =
        (&layout.items[..], layout.history, options.no_history || layout.is_open)
    else {
        return Ok(());
    };
    layout.has_lists = lists.concat().contains(&item) && has_several(sample, item);

    let (own, is_target) = (header.plain(item), names::TARGETS.has(header.name(item)));
    let is_named_after = |at| {
        let name = header.plain(at);
        let rest = name
            .strip_prefix("history")
            .or(name.strip_prefix("hist"))
            .or(name.strip_suffix("list"));
        rest.is_some_and(|rest| rest == own || rest.strip_suffix('s') == Some(&own))
    };
    // A column of such a name may also count the rows, or hold a note.
    let holds = |at| {
        (is_target || has_several(sample, at) || known.of(at).has_items)
            && (known.of(item).share < 0.5 || known.of(at).share > 0.0)
    };
    let others = |test: &dyn Fn(usize) -> bool| sample.select(|at| layout.is_free(at) && test(at));
    let plain = plainest([
        others(&is_named_after),
        others(&|at| names::HISTORIES.has(header.name(at)) && holds(at)),
        others(&|at| is_earlier(at) && holds(at)),
    ]);
    let vague = others(&|at| {
        let (name, matched) = (header.name(at), known.of(at));
        let has_items = if known.has_catalog { matched.has_items } else { is_target };
        (is_target && names::LISTS.has(name) || matched.has_lists && has_items)
            && !NOT_ITEMS.is_in(name)
    });
    let may_have_none = plain.is_empty() && !is_target;
    let histories = sample.readings("the history", "--history-column", &plainest([plain, vague]));
    layout.history = histories.or(may_have_none, None, "in no column", "--no-history").settle()?;
    layout.has_lists |= is_target && own.ends_with('s') && !known.has_catalog;
    Ok(())
}

/// Whether some cell is a list.
fn has_several(sample: &Sample, column: usize) -> bool {
    sample.cells(column).any(|cell| cell.starts_with('[') || list::words(cell).nth(1).is_some())
}
