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
            match self.inputs.next {
                Some(next) => prefetch(&next[edge as usize]),
                None => {
                    [&self.tokens, &self.kinds].iter().for_each(|it| prefetch(it.word_of(edge)))
                }
            }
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

    /// Records the query's new hits, and ends each beam that cannot enter its result.
    pub(super) fn drop_hopeless(&self, query: usize, stop: Stop, out: &mut HostOutputs) {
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

/// One query's part of a step's outputs.
pub(super) struct NewBeams<'a> {
    picked: &'a mut [i32],
    nodes: &'a mut [i32],
    tokens: &'a mut [i32],
    parents: &'a mut [i32],
    scores: &'a mut [f32],
    /// Empty unless the step has keys.
    keys: &'a mut [f32],
    status: &'a mut i32,
}

impl HostOutputs {
    /// The outputs of a step in which every query failed.
    pub(super) fn without_beams(plan: &Plan) -> Self {
        let (rows, mut parents) =
            (plan.batch * plan.width, Vec::with_capacity(plan.batch * plan.width));
        for query in 0..plan.batch {
            parents.resize((query + 1) * plan.width, (query * plan.beams) as i32);
        }
        Self {
            picked: vec![-1; rows],
            nodes: vec![-1; rows],
            tokens: vec![0; rows],
            parents,
            status: vec![status::FAILED; plan.batch],
            scores: vec![NO_SCORE; rows],
            keys: plan.has_keys().then(|| vec![NO_SCORE; rows]),
            found: plan.stop.map(|_| Vec::new()),
        }
    }

    pub(super) fn by_query(&mut self, width: usize) -> impl Iterator<Item = NewBeams<'_>> {
        let [mut picked, mut nodes, mut tokens, mut parents] =
            [&mut self.picked, &mut self.nodes, &mut self.tokens, &mut self.parents]
                .map(|all| all.chunks_mut(width));
        let mut scores = self.scores.chunks_mut(width);
        let mut keys = self.keys.as_deref_mut().unwrap_or_default().chunks_mut(width);
        self.status.iter_mut().map_while(move |status| {
            Some(NewBeams {
                picked: picked.next()?,
                nodes: nodes.next()?,
                tokens: tokens.next()?,
                parents: parents.next()?,
                scores: scores.next()?,
                keys: keys.next().unwrap_or_default(),
                status,
            })
        })
    }
}

impl NewBeams<'_> {
    /// `winners` are best first.
    pub fn write(&mut self, winners: &[Winner]) {
        let mut state = 0;
        for (at, winner) in winners.iter().enumerate() {
            let goes_on = winner.kind != kind::LEAF;
            self.picked[at] = winner.node as i32;
            self.tokens[at] = winner.token as i32;
            self.parents[at] = winner.row as i32;
            self.scores[at] = winner.score;
            self.nodes[at] = if goes_on { winner.node as i32 } else { -1 };
            state |= status_of(winner.kind);
            if let Some(key) = self.keys.get_mut(at) {
                *key = winner.candidate.score();
            }
        }
        *self.status = state;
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
