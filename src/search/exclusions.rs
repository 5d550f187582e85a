//! Finds the subtrees that excluded items leave empty, in time proportional to the list's length.

use crate::{device::Filter, index::Index, prefetch::prefetch};

/// For each level, ascending: the edges below which every allowed item is excluded. Those under
/// another such edge are left out, since no beam gets there.
///
/// `excluded` are distinct items that the filter allows.
pub(super) fn dead_edges(
    index: &Index,
    filter: Option<&Filter>,
    excluded: &[u32],
) -> Vec<Vec<u32>> {
    if excluded.is_empty() {
        return Vec::new();
    }
    let levels = index.levels();
    let mut ends: Vec<u32> = excluded.iter().filter_map(|&item| index.end_node(item)).collect();
    ends.sort_unstable();

    let mut edges = vec![Vec::new(); levels.len()];
    // The dead nodes one level down, ascending, each with its parent.
    let mut below: Vec<(u32, u32)> = Vec::new();
    for (at, level) in levels.iter().enumerate().rev() {
        let here = ends.split_off(ends.partition_point(|&node| node < level.first_node));
        let mut dead: Vec<u32> = here.iter().map(|node| node - level.first_node).collect();
        dead.extend(below.iter().map(|&(_, parent)| parent));
        dead.sort_unstable();

        if at + 1 == levels.len() || !index.mirrors_parents(at + 1) {
            // So far a node is listed once for each item or child that it has lost.
            let is_dead =
                |losses: &&[u32]| !has_more_than(index, filter, at, losses[0], losses.len());
            dead = dead.chunk_by(PartialEq::eq).filter(is_dead).map(|losses| losses[0]).collect();
            let topmost = below.iter().filter(|(_, parent)| dead.binary_search(parent).is_err());
            for &(position, parent) in topmost {
                edges[at + 1].push(index.edge(at + 1, parent, position));
            }
        }
        if let Some(filter) = filter.filter(|_| !index.mirrors_parents(at)) {
            dead.iter().for_each(|&position| prefetch(filter.live_word(at, position)));
        }
        below = dead.iter().copied().zip(level.parents_of(&dead)).collect();
    }
    edges[0] = below.iter().map(|&(position, _)| index.edge(0, 0, position)).collect();
    edges
}

/// Whether a node's allowed items and the children that the filter leaves number more than `count`.
pub(super) fn has_more_than(
    index: &Index,
    filter: Option<&Filter>,
    at: usize,
    position: u32,
    count: usize,
) -> bool {
    let children = index.levels().get(at + 1).map_or(0, |below| {
        let children = below.starts.view().range(position);
        filter.map_or(children.len(), |filter| filter.count_live(at + 1, children, count))
    });
    let items = index.items_in(&index.levels()[at], position);
    match (count.checked_sub(children), filter) {
        (None, _) => true,
        (Some(rest), Some(filter)) if items.len() > rest => {
            items.iter().filter(|&&item| filter.allows(item)).nth(rest).is_some()
        }
        (Some(rest), _) => items.len() > rest,
    }
}
