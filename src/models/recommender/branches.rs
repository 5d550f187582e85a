//! The part of a trie that leads to items with a row. Its size follows the log, not the catalogue.

use std::ops::Range;

use hashbrown::HashMap;
use rayon::prelude::*;

use super::{
    path::ItemPath,
    vectors::{Vectors, add_scaled},
};

/// Every edge that has both siblings and an item with a row below it.
pub(crate) struct Branches {
    /// By node, and then by code.
    pub all: Vec<Branch>,
    of_node: HashMap<u32, Range<u32>>,
    /// The rows of the items, in the order of their IDs. So those below an edge are neighbours.
    pub order: Vec<u32>,
    /// For each place in `order`, the last branch on the way to it.
    deepest: Vec<Option<u32>>,
}

pub(crate) struct Branch {
    pub code: u32,
    /// The places in [`Branches::order`] of the items below it.
    pub places: Range<u32>,
    parent: Option<u32>,
}

/// Keeps the sum of so many unrelated embeddings about as long as one of them.
pub(crate) fn scale(embeddings: usize) -> f32 {
    (embeddings as f32).sqrt().recip()
}

impl Branches {
    /// Paths without a row are left out.
    pub(super) fn new(paths: &[ItemPath]) -> Self {
        let mut sorted: Vec<_> = paths.iter().filter(|path| path.row.is_some()).collect();
        sorted.par_sort_by(|a, b| codes(a).cmp(codes(b)));
        let levels = sorted.iter().map(|path| path.edges.len()).max().unwrap_or(0);

        let (mut all, mut of_node) = (Vec::<Branch>::new(), HashMap::new());
        let mut deepest = vec![None; sorted.len()];
        for level in 0..levels {
            let mut last_edge = None;
            for (path, place) in sorted.iter().zip(0..) {
                let Some(fork) = path.fork(level) else { continue };
                let (code, next) = (path.edges[level].code, all.len() as u32);
                if last_edge.replace((fork.parent, code)) != Some((fork.parent, code)) {
                    all.push(Branch {
                        code,
                        places: place..place,
                        parent: deepest[place as usize],
                    });
                    of_node.entry(fork.parent).or_insert(next..next).end += 1;
                }
                all.last_mut().expect("the edge has a branch").places.end += 1;
                deepest[place as usize] = Some(all.len() as u32 - 1);
            }
        }
        Self { all, of_node, deepest, order: sorted.iter().filter_map(|path| path.row).collect() }
    }

    /// The numbers of the branches that leave `node`.
    pub fn of_node(&self, node: u32) -> Range<usize> {
        self.of_node.get(&node).map_or(0..0, |range| range.start as usize..range.end as usize)
    }

    /// The numbers of the branches that a place lies below, the deepest first.
    pub fn above(&self, place: u32) -> impl Iterator<Item = u32> {
        let parent = |&branch: &u32| self.all[branch as usize].parent;
        std::iter::successors(self.deepest[place as usize], parent)
    }

    /// The rows of the items below a branch.
    pub fn rows(&self, branch: &Branch) -> &[u32] {
        &self.order[branch.places.start as usize..branch.places.end as usize]
    }

    /// For each of `rows` rows its place in the order of IDs, unless the index lacks its item.
    pub fn places(&self, rows: usize) -> Vec<Option<u32>> {
        let mut places = vec![None; rows];
        for (&row, place) in self.order.iter().zip(0..) {
            places[row as usize] = Some(place);
        }
        places
    }

    /// For each branch, the scaled sum of the embeddings below it. New items have none.
    pub fn sums(&self, embeddings: &Vectors) -> Vectors {
        let mut sums = Vectors::zeros(self.all.len(), embeddings.width);
        sums.values.par_chunks_mut(embeddings.width).zip(&self.all).for_each(|(sum, branch)| {
            let rows = self.rows(branch).iter().filter(|&&row| (row as usize) < embeddings.rows());
            let scale = scale(rows.clone().count());
            for &row in rows {
                add_scaled(sum, scale, embeddings.row(row as usize));
            }
        });
        sums
    }
}

fn codes(path: &ItemPath) -> impl Iterator<Item = u32> {
    path.edges.iter().map(|edge| edge.code)
}
