//! From rows of a history and a target back to the sequences that they were cut from.
//!
//! ```text
//! [a] b    [a b] c    [b c] d    are    a b c d
//! ```
//!
//! Histories overlap and may be capped in length, and the rows may come in any order.

use std::collections::{HashMap, HashSet, VecDeque};

use super::{InteractionOptions, Lists};
use crate::table::{Place, Readings, Result, Table, excerpt};

const PADDING_NAMES: [&str; 5] = ["0", "-1", "pad", "<pad>", "[pad]"];
/// A row that does not continue a sequence is looked for among this many of its latest items.
const LOOK_BACK: usize = 4096;

#[derive(Default)]
pub(super) struct Window {
    /// The history, and then the targets.
    pub items: Vec<u32>,
    /// How many of those there are: one at least.
    pub targets: usize,
    pub time: (i64, f64),
    /// The number of the row's user.
    pub user: usize,
}

impl Window {
    fn history(&self) -> &[u32] {
        &self.items[..self.items.len() - self.targets]
    }

    fn target(&self) -> u32 {
        self.items[self.items.len() - self.targets]
    }

    /// Whether this row's history is what `earlier` ends with, up to the `cap` on a history.
    fn follows(&self, earlier: &[u32], cap: usize) -> bool {
        self.history() == latest(earlier, cap)
    }
}

fn latest(items: &[u32], count: usize) -> &[u32] {
    &items[items.len().saturating_sub(count)..]
}

/// Leaves each row with its history from the oldest item, and then its targets. Each step is taken
/// only if the rows all show a need for it. Any padding is taken out of the items' `names` too.
fn tidy(users: &mut [Vec<Window>], names: &mut Vec<String>, table: &mut Table) {
    if let Some(padding) = find_padding(users, names) {
        table.note(format!("{} is padding", excerpt(&names.remove(padding as usize))));
        for row in users.iter_mut().flatten() {
            row.items.retain(|&item| item != padding);
            row.items.iter_mut().for_each(|item| *item -= u32::from(*item > padding));
        }
    }
    let is_doubled = |row: &Window| row.history().last() == Some(&row.target());
    if users.iter().flatten().count() > 1 && users.iter().flatten().all(is_doubled) {
        table.note("each history ends with its target, which counts once");
        users.iter_mut().flatten().for_each(|row| _ = row.items.remove(row.history().len()));
    }
    if are_newest_first(users, longest_history(users)) {
        table.note("the histories are newest first, as only then they overlap");
        for row in users.iter_mut().flatten() {
            let length = row.history().len();
            row.items[..length].reverse();
        }
    }
}

fn longest_history(users: &[Vec<Window>]) -> usize {
    users.iter().flatten().map(|row| row.history().len()).max().unwrap_or(0)
}

/// Takes each user's rows, in the file's order. Each sequence comes with the user of its first row.
pub(super) fn sequences(
    mut users: Vec<Vec<Window>>,
    names: &mut Vec<String>,
    options: &InteractionOptions,
    table: &mut Table,
) -> Result<Vec<(usize, Vec<u32>)>> {
    let keeps_users = options.keeps_users || options.lists == Some(Lists::AsWritten);
    if options.lists != Some(Lists::AsWritten) {
        tidy(&mut users, names, table);
    }
    if options.test_file {
        let cases = |row: &Window| {
            let (history, targets) = row.items.split_at(row.history().len());
            Vec::from_iter(targets.iter().map(|&it| (row.user, [history, &[it]].concat())))
        };
        return Ok(users.iter().flatten().flat_map(cases).collect());
    }
    table.note("overlapping histories count once");
    let cap = longest_history(&users);
    if !keeps_users && users.iter().all(|rows| rows.len() == 1) {
        let rows: Vec<_> = users.into_iter().flatten().collect();
        users = regroup(rows, cap, table)?;
    }

    let (mut sequences, mut gaps) = (Vec::new(), 0);
    for mut rows in users {
        rows.sort_by(|a, b| a.time.0.cmp(&b.time.0).then(a.time.1.total_cmp(&b.time.1)));
        let mut sequence = Vec::new();
        for tied in rows.chunk_by(|a, b| a.time == b.time) {
            gaps += extend(&mut sequence, tied, cap);
        }
        sequences.push((rows[0].user, sequence));
    }
    if gaps > 0 {
        let message = format!(
            "{gaps} histories share nothing with their user's earlier rows, and are put after them"
        );
        table.warn(Place::default(), message);
    }
    Ok(sequences)
}

/// An item that is never a target and stands only at one end of histories of one length.
fn find_padding(users: &[Vec<Window>], names: &[String]) -> Option<u32> {
    let is_padding_name =
        |item: u32| PADDING_NAMES.contains(&&*names[item as usize].to_lowercase());
    let rows = || users.iter().flatten();
    let length = rows().next()?.history().len();
    if length < 2 || rows().any(|row| row.history().len() != length) {
        return None;
    }
    let targets: HashSet<_> = rows().flat_map(|row| &row.items[length..]).collect();
    let repeated_end = |row: &Window| match *row.history() {
        [a, b, ..] | [.., a, b] if a == b && !targets.contains(&a) => Some(a),
        _ => None,
    };
    let named_end = |row: &Window| {
        Some(row.items[0]).filter(|&item| is_padding_name(item) && !targets.contains(&item))
    };
    // A test file has few targets, so an item that was merely chosen twice may be none of them.
    let candidate = (rows().filter_map(repeated_end).find(|&item| is_padding_name(item)))
        .or_else(|| rows().find_map(repeated_end))
        .or_else(|| rows().filter_map(named_end).nth(1))?;
    let is_at_an_end = |row: &Window| {
        row.history().chunk_by(|a, b| (*a == candidate) == (*b == candidate)).count() <= 2
    };
    let holding = rows().filter(|row| row.items.contains(&candidate)).count();
    let is_likely = is_padding_name(candidate) || (holding >= 4 && holding * 4 >= rows().count());
    (is_likely && rows().all(is_at_an_end)).then_some(candidate)
}

/// Whether more histories start with the target of a row beside them than end with it.
fn are_newest_first(users: &[Vec<Window>], cap: usize) -> bool {
    let rows: Vec<_> = users.iter().flatten().collect();
    let (mut oldest_first, mut newest_first) = (0, 0);
    for pair in rows.windows(2) {
        for (earlier, later) in [(pair[0], pair[1]), (pair[1], pair[0])] {
            let reversed = [earlier.target()].into_iter().chain(earlier.history().iter().copied());
            oldest_first += usize::from(later.follows(&earlier.items, cap));
            newest_first += usize::from(reversed.take(cap).eq(later.history().iter().copied()));
        }
    }
    newest_first > oldest_first && newest_first * 4 >= rows.len()
}

/// The users of rows that each have a user of their own. RecBole's session files number their rows so,
/// though many go on from the row beside them.
fn regroup(rows: Vec<Window>, cap: usize, table: &mut Table) -> Result<Vec<Vec<Window>>> {
    let goes_on = |a: &Window, b: &Window, is_forwards| {
        if is_forwards { b.follows(&a.items, cap) } else { a.follows(&b.items, cap) }
    };
    let [forwards, backwards] =
        [true, false].map(|way| rows.windows(2).filter(|it| goes_on(&it[0], &it[1], way)).count());
    let has_runs = (forwards + backwards) * 4 >= rows.len();
    if has_runs {
        table.note("no user has two rows, so each run of overlapping rows is one user");
    }
    let endings: HashSet<_> = rows.iter().map(|row| latest(&row.items, cap)).collect();
    let overlapping = rows.iter().filter(|row| endings.contains(row.history())).count();
    let are_shuffled = !has_runs && cap > 1 && overlapping * 4 >= rows.len();
    Readings::of("the rows, of which no user has two,")
        .or(are_shuffled, (), "pieces of fewer sequences", "--user-column, or sort them")
        .or(true, (), "a user each", "--lists as-written")
        .settle()?;
    let mut groups: Vec<Vec<Window>> = Vec::new();
    for row in rows {
        match groups.last_mut() {
            Some(run) if has_runs && goes_on(&run[run.len() - 1], &row, forwards >= backwards) => {
                run.push(row)
            }
            _ => groups.push(vec![row]),
        }
    }
    Ok(groups)
}

/// Adds rows that have one time, and returns the number of gaps.
fn extend(sequence: &mut Vec<u32>, rows: &[Window], cap: usize) -> usize {
    let mut order: Vec<_> = rows.iter().collect();
    let is_chain = |order: &[&Window]| {
        order
            .windows(2)
            .all(|pair| !pair[1].history().is_empty() && pair[1].follows(&pair[0].items, cap))
    };
    // Where items repeat, several chains may fit, and only the file's order tells the true one.
    if !is_chain(&order) {
        order.reverse();
        if !is_chain(&order) {
            order = chain(rows, cap);
        }
    }
    order.into_iter().map(|row| usize::from(!append(sequence, row))).sum()
}

/// Orders rows so that each follows the one before, wherever one does.
fn chain(rows: &[Window], cap: usize) -> Vec<&Window> {
    let mut by_history = HashMap::<&[u32], VecDeque<usize>>::new();
    for (at, row) in rows.iter().enumerate() {
        by_history.entry(row.history()).or_default().push_back(at);
    }
    let endings: HashSet<_> = rows.iter().map(|row| latest(&row.items, cap)).collect();
    // A chain starts at a row that follows none. Below the cap, a shorter history is an earlier
    // one.
    let mut starts: Vec<_> = (0..rows.len()).collect();
    starts.sort_by_key(|&at| (endings.contains(rows[at].history()), rows[at].items.len()));

    let (mut order, mut is_used) = (Vec::new(), vec![false; rows.len()]);
    for start in starts {
        let mut next = Some(start).filter(|&at| !is_used[at]);
        while let Some(at) = next {
            is_used[at] = true;
            order.push(&rows[at]);
            let followers = by_history.get_mut(latest(&rows[at].items, cap));
            next = followers.and_then(|queue| {
                std::iter::from_fn(|| queue.pop_front()).find(|&at| !is_used[at])
            });
        }
    }
    order
}

/// Adds what a row has that the sequence lacks. False if the two share nothing.
fn append(sequence: &mut Vec<u32>, row: &Window) -> bool {
    let (items, history) = (&row.items[..], row.history());
    if sequence.ends_with(history) {
        sequence.extend(&items[history.len()..]);
        return true;
    }
    let recent = latest(sequence, LOOK_BACK.max(items.len()));
    let holds = |part: &[u32]| recent.windows(part.len()).any(|own| own == part);
    if holds(items) {
        return true;
    }
    // Rows that share a history each add their target.
    let overlap = if holds(history) { Some(history.len()) } else { None };
    let overlap = overlap.or_else(|| {
        (1..history.len().min(LOOK_BACK)).rfind(|&count| sequence.ends_with(&items[..count]))
    });
    let is_joined = overlap.is_some() || sequence.is_empty();
    sequence.extend_from_slice(&items[overlap.unwrap_or(0)..]);
    is_joined
}
