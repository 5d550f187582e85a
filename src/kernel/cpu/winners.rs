//! Turns each query's best candidates into its new beams.

use super::{Step, rows::Scan, top::Candidate};
use crate::{
    index::level::kind,
    kernel::{
        HostOutputs,
        plan::{FLOOR, NO_SCORE, Plan, Stop, status},
    },
    prefetch::prefetch,
};

/// A selected child.
pub(super) struct Winner {
    pub candidate: Candidate,
    row: u32,
    node: u32,
    token: u32,
    kind: u32,
    /// The candidate's own, unless that is a key.
    score: f32,
}

impl Step<'_> {
    /// Looks up a scan's best candidates in the index.
    pub(super) fn winners(&self, query: usize, scan: Scan) -> Vec<Winner> {
        let plan = self.plan;
        let locate = |candidate: Candidate| {
            let (number, slots) = (candidate.number(), plan.slots as u32);
            let (beam, slot) = ((number / slots) as usize, number % slots);
            let parent = self.inputs.nodes[query * plan.beams + beam] - plan.first_parent;
            let edge = self.first_edge(parent) + slot;
            self.inputs.next.iter().for_each(|next| prefetch(&next[edge as usize]));
            (candidate, beam, slot, parent, edge)
        };
        let located: Vec<_> = scan.top.into_sorted().into_iter().map(locate).collect();
        let winner = |(candidate, beam, slot, parent, edge): (Candidate, usize, u32, u32, u32)| {
            let (code, node) = match self.inputs.next {
                Some(next) => (slot, next[edge as usize]),
                None => (self.tokens.get(edge), plan.first_node + edge),
            };
            let (row, mut score) = (query * plan.beams + beam, candidate.score());
            if plan.has_keys() {
                let logit = self.child_logit(row, self.starts.range(parent).len(), code);
                let before = self.inputs.scores.at(query, beam);
                score = scan.normalisers[beam].score(before, logit, plan.sharpness);
            }
            let (token, kind) = (self.column(code) as u32, self.kinds.get(node - plan.first_node));
            Winner { candidate, row: row as u32, node, token, kind, score }
        };
        located.into_iter().map(winner).collect()
    }

    /// `queries` has each query's winners, best first, or `None` if it failed.
    pub(super) fn outputs(&self, queries: Vec<Option<Vec<Winner>>>) -> HostOutputs {
        let &Plan { batch, width, stop, .. } = self.plan;
        let rows = batch * width;
        let mut out = HostOutputs {
            picked: vec![-1; rows],
            nodes: vec![-1; rows],
            tokens: vec![0; rows],
            parents: Vec::with_capacity(rows),
            status: vec![status::FAILED; batch],
            scores: vec![NO_SCORE; rows],
            keys: self.plan.has_keys().then(|| vec![NO_SCORE; rows]),
            found: stop.map(|_| Vec::new()),
        };
        for (query, winners) in queries.into_iter().enumerate() {
            out.parents.resize((query + 1) * width, (query * self.plan.beams) as i32);
            if let Some(winners) = winners {
                self.write_beams(query, &winners, &mut out);
            }
            if let Some(stop) = stop {
                self.drop_hopeless(query, stop, &mut out);
            }
        }
        out
    }

    fn write_beams(&self, query: usize, winners: &[Winner], out: &mut HostOutputs) {
        let mut state = 0;
        for (at, winner) in (query * self.plan.width..).zip(winners) {
            let goes_on = winner.kind != kind::LEAF;
            out.picked[at] = winner.node as i32;
            out.tokens[at] = winner.token as i32;
            out.parents[at] = winner.row as i32;
            out.scores[at] = winner.score;
            out.nodes[at] = if goes_on { winner.node as i32 } else { -1 };
            state |= status_of(winner.kind);
            if let Some(keys) = &mut out.keys {
                keys[at] = winner.candidate.score();
            }
        }
        out.status[query] = state;
    }

    /// Records the query's new hits, and ends each beam that cannot enter its result.
    fn drop_hopeless(&self, query: usize, stop: Stop, out: &mut HostOutputs) {
        let Some(found) = &mut out.found else { return };
        let first = found.len();
        if let Some(earlier) = &self.inputs.found {
            found.extend((0..earlier.columns()).map(|i| earlier.at(query, i)));
        }
        let doubt = self.gate(query).doubt;
        let kind_of = |node: i32| self.kinds.get(node as u32 - self.plan.first_node);
        let is_hit = |node: i32| {
            let kind = kind_of(node);
            kind == kind::LEAF || (kind > kind::LEAF && !doubt)
        };
        let ranks = out.keys.as_ref().unwrap_or(&out.scores);
        let beams = query * self.plan.width..(query + 1) * self.plan.width;
        found.extend(beams.clone().map(|at| match out.picked[at] {
            node @ 0.. if is_hit(node) => (ranks[at] * stop.hit_scale).max(FLOOR),
            _ => NO_SCORE,
        }));

        // The order of a query's hits does not matter, so they are rearranged where they lie.
        let found = &mut found[first..];
        if found.len() < stop.hits {
            return;
        }
        let bar = *found.select_nth_unstable_by(stop.hits - 1, |a, b| b.total_cmp(a)).1;
        out.status[query] &= status::FAILED;
        for at in beams {
            if (ranks[at] * stop.bound_scale).max(FLOOR) <= bar {
                out.nodes[at] = -1;
            } else if out.nodes[at] >= 0 {
                out.status[query] |= status_of(kind_of(out.nodes[at]));
            }
        }
    }
}

/// What a beam at a node of this kind adds to its query's status.
fn status_of(kind: u32) -> i32 {
    match kind {
        kind::LEAF => 0,
        _ if kind::has_choice(kind) => status::LIVE | status::CHOICE,
        _ => status::LIVE,
    }
}
