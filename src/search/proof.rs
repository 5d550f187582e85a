//! What a finished beam search proves, and how many rows it used. Both are derived from the beams
//! that it kept, so the kernels need not track them.

use super::{BeamSearch, Hit, Ranking, place::Place, resolved::Resolved};
use crate::{index::Index, kernel::HostOutputs};

/// One query's part of a step's outputs.
#[derive(Clone, Copy)]
struct Kept<'a> {
    /// The row, in the batch, of the query's first beam.
    first_row: usize,
    picked: &'a [i32],
    nodes: &'a [i32],
    parents: &'a [i32],
    ranks: &'a [f32],
}

impl<'a> Kept<'a> {
    fn root(query: usize) -> Self {
        Self { first_row: query, picked: &[0], nodes: &[0], parents: &[], ranks: &[f32::MAX] }
    }

    fn of(step: &'a HostOutputs, query: usize) -> Self {
        let width = step.picked.len() / step.status.len();
        let rows = query * width..(query + 1) * width;
        Self {
            first_row: rows.start,
            picked: &step.picked[rows.clone()],
            nodes: &step.nodes[rows.clone()],
            parents: &step.parents[rows.clone()],
            ranks: &step.keys.as_ref().unwrap_or(&step.scores)[rows],
        }
    }
}

/// A finished search, whose first `calls` steps had logits.
pub(super) struct Finished<'a> {
    pub search: &'a BeamSearch,
    pub index: &'a Index,
    pub steps: &'a [&'a HostOutputs],
    pub calls: usize,
}

impl Finished<'_> {
    pub fn ranking(&self, query: usize, rules: &Resolved, hits: Vec<Hit>) -> Ranking {
        let (mut rows, mut calls) = (0, 0);
        let (mut before, mut unseen) = (Kept::root(query), self.search.unseen_at_first());
        for (level, step) in self.steps.iter().enumerate() {
            let live = before.nodes.iter().filter(|&&node| node >= 0).count();
            if live > 0 && level < self.calls {
                rows += live;
                calls += 1;
            }
            let after = Kept::of(step, query);
            if let Some(rank) = self.best_dropped(level, before, after, rules) {
                unseen = unseen.max(self.search.best_below(rank, level + 1, self.index));
            }
            before = after;
        }
        Ranking::new(hits, unseen, rows, calls)
    }

    /// A bound on the candidates that a level dropped, or `None` if it dropped none. They rank no
    /// higher than the worst beam kept, nor than the best beam that lost a child.
    fn best_dropped(
        &self,
        level: usize,
        before: Kept,
        after: Kept,
        rules: &Resolved,
    ) -> Option<f32> {
        let last = after.picked.len() - 1;
        if after.picked[last] < 0 {
            return None;
        }
        let mut children_kept = vec![0; before.nodes.len()];
        for &parent in after.parents {
            children_kept[parent as usize - before.first_row] += 1;
        }
        let own = &self.index.levels()[level];
        let first_parent = own.first_parent();
        let lost_one = |&beam: &usize| {
            // In a deep level this settles most beams without a look at the index.
            if children_kept[beam] >= own.max_branch as usize {
                return false;
            }
            let Ok(node) = u32::try_from(before.nodes[beam]) else { return false };
            let place = Place { depth: level, position: node - first_parent };
            rules.children(self.index, place).nth(children_kept[beam]).is_some()
        };
        let beam = (0..before.nodes.len()).find(lost_one)?;
        Some(after.ranks[last].min(before.ranks[beam]))
    }
}
