//! Given a list of items with amounts, finds the best amount below each edge on their paths, in
//! time proportional to the list's length.

use std::ops::Range;

use super::place::Place;
use crate::{index::Index, kernel::plan::NO_SCORE, prefetch::prefetch};

/// The edges of one level that lead to a listed item.
#[derive(Clone, Debug, Default)]
pub(super) struct Listed {
    /// The edge numbers, ascending.
    pub edges: Vec<u32>,
    /// The positions of the nodes that the edges lead to.
    positions: Vec<u32>,
    /// The best amount at or below each node, or `NO_SCORE` if no allowed item is there.
    pub best: Vec<f32>,
}

impl Listed {
    /// The positions and the best amounts of the nodes that lie in `range`.
    pub fn within(&self, range: Range<u32>) -> (&[u32], &[f32]) {
        let [start, end] =
            [range.start, range.end].map(|limit| self.positions.partition_point(|&at| at < limit));
        (&self.positions[start..end], &self.best[start..end])
    }
}

/// A node on the path of a listed item.
pub(super) struct OnPath<'a> {
    pub place: Place,
    /// The best amount of the listed items at or below it.
    pub best: f32,
    /// The positions of its children that are on such a path too, ascending.
    pub children: &'a [u32],
    /// How many listed items end at it.
    pub items: usize,
}

/// The listed edges of each level. `items` are distinct, and one with the amount `NO_SCORE` is not
/// allowed. `with_others` gives a node's best amount once the items that are not listed count too.
pub(super) fn paths(
    index: &Index,
    items: &[(u32, f32)],
    with_others: impl Fn(&OnPath) -> f32,
) -> Vec<Listed> {
    if items.is_empty() {
        return Vec::new();
    }
    let levels = index.levels();
    let end = |&(item, amount): &(u32, f32)| (index.end_nodes()[item as usize], amount);
    let mut ends: Vec<(u32, f32)> = items.iter().map(end).collect();
    ends.sort_unstable_by_key(|&(node, _)| node);

    let mut listed = vec![Listed::default(); levels.len()];
    let mut below = Nodes::default();
    for (at, level) in levels.iter().enumerate().rev() {
        let mut here = ends.split_off(ends.partition_point(|&(node, _)| node < level.first_node));
        here.iter_mut().for_each(|(node, _)| *node -= level.first_node);
        let mut nodes = match at + 1 < levels.len() && index.mirrors_parents(at + 1) {
            true => below,
            false => below.parents_with(&here, at + 1, &with_others),
        };
        if index.dense_stride(at).is_some() {
            // Their edges need their codes, which arrive while their parents are found.
            let tokens = level.tokens.view();
            nodes.positions.iter().for_each(|&position| prefetch(tokens.word_of(position)));
        }
        nodes.parents = level.parents_of(&nodes.positions);
        listed[at] = nodes.listed(index, at);
        below = nodes;
    }
    listed
}

/// The nodes of one level that are on a path, ascending.
#[derive(Default)]
struct Nodes {
    positions: Vec<u32>,
    parents: Vec<u32>,
    best: Vec<f32>,
}

impl Nodes {
    /// The nodes at `depth`: the parents of these, and the positions at which items `end`.
    fn parents_with(
        &self,
        mut end: &[(u32, f32)],
        depth: usize,
        with_others: impl Fn(&OnPath) -> f32,
    ) -> Self {
        let most = self.positions.len() + end.len();
        let (mut positions, mut all_best) = (Vec::with_capacity(most), Vec::with_capacity(most));
        let mut child = 0;
        while child < self.parents.len() || !end.is_empty() {
            let next_end = end.first().map_or(u32::MAX, |&(position, _)| position);
            let position = self.parents.get(child).map_or(next_end, |&parent| parent.min(next_end));
            let (first_child, mut items, mut best) = (child, 0, NO_SCORE);
            while self.parents.get(child) == Some(&position) {
                best = best.max(self.best[child]);
                child += 1;
            }
            while let [(at, amount), rest @ ..] = end
                && *at == position
            {
                (best, items, end) = (best.max(*amount), items + 1, rest);
            }
            let (place, children) =
                (Place { depth, position }, &self.positions[first_child..child]);
            positions.push(position);
            all_best.push(with_others(&OnPath { place, best, children, items }));
        }
        Self { positions, parents: Vec::new(), best: all_best }
    }

    fn listed(&self, index: &Index, level: usize) -> Listed {
        let edge = |(&parent, &position): (&u32, &u32)| index.edge(level, parent, position);
        let edges = match index.dense_stride(level) {
            Some(_) => self.parents.iter().zip(&self.positions).map(edge).collect(),
            None => self.positions.clone(),
        };
        Listed { edges, positions: self.positions.clone(), best: self.best.clone() }
    }
}
