//! Turns each query's best candidates into its new beams.

use burn::tensor::TensorData;

use super::{Step, rows::Scan, simd::prefetch, top::Candidate};
use crate::{
    index::level::kind,
    kernel::{
        operands::Outputs,
        plan::{FLOOR, NO_SCORE, Norm, Plan, Stop, status},
    },
};

type Beams = Outputs<Vec<i32>, Vec<f32>>;

impl Step<'_> {
    pub(super) fn winners(&self, scans: Vec<Scan>) -> Outputs<TensorData, TensorData> {
        let &Plan { batch, width, norm, stop, .. } = self.plan;
        let rows = batch * width;
        let mut out = Beams {
            picked: vec![-1; rows],
            nodes: vec![-1; rows],
            tokens: vec![0; rows],
            parents: Vec::with_capacity(rows),
            status: vec![status::FAILED; batch],
            scores: vec![NO_SCORE; rows],
            keys: (norm == Norm::Sample).then(|| vec![NO_SCORE; rows]),
            found: stop.map(|_| Vec::new()),
        };
        for (query, scan) in scans.into_iter().enumerate() {
            out.parents.resize((query + 1) * width, (query * self.plan.beams) as i32);
            if !scan.failed {
                self.write_beams(query, scan, &mut out);
            }
            if let Some(stop) = stop {
                self.stop_if_settled(query, stop, &mut out);
            }
        }
        let ints = |values: Vec<i32>| {
            let shape = [values.len()];
            TensorData::new(values, shape)
        };
        out.map(ints, |values| {
            let shape = [batch, values.len() / batch];
            TensorData::new(values, shape)
        })
    }

    fn write_beams(&self, query: usize, scan: Scan, out: &mut Beams) {
        let plan = self.plan;
        let locate = |winner: &Candidate| {
            let (beam, slot) =
                (winner.number() / plan.slots as u32, winner.number() % plan.slots as u32);
            let parent = self.inputs.nodes[query * plan.beams + beam as usize] - plan.first_parent;
            (beam, slot, parent, self.first_edge(parent) + slot)
        };
        if let Some(next) = self.inputs.next {
            scan.top.best().iter().for_each(|winner| prefetch(&next[locate(winner).3 as usize]));
        }
        let mut state = 0;
        for (at, winner) in (query * plan.width..).zip(scan.top.best()) {
            let (beam, slot, parent, edge) = locate(winner);
            let row = query * plan.beams + beam as usize;
            let (code, node) = match self.inputs.next {
                Some(next) => (slot, next[edge as usize]),
                None => (self.tokens.get(edge), plan.first_node + edge),
            };
            let kind = self.kinds.get(node - plan.first_node);
            out.picked[at] = node as i32;
            out.tokens[at] = self.column(code) as i32;
            out.parents[at] = row as i32;
            out.scores[at] = winner.score();
            out.nodes[at] = if kind == kind::LEAF { -1 } else { node as i32 };
            state |= if kind == kind::LEAF { 0 } else { status::LIVE };
            state |= if kind::has_choice(kind) { status::CHOICE } else { 0 };

            if let Some(keys) = &mut out.keys {
                let place = scan.normalisers.partition_point(|entry| entry.0 < beam as usize);
                let logit = self.sampling_logit(row, self.starts.range(parent).len(), code);
                let before = self.inputs.scores.at(query, beam as usize);
                keys[at] = winner.score();
                out.scores[at] = scan.normalisers[place].1.score(before, logit, plan.sharpness);
            }
        }
        out.status[query] = state;
    }

    /// Records the query's new hits, and ends it if no live beam can still enter its result.
    fn stop_if_settled(&self, query: usize, stop: Stop, out: &mut Beams) {
        let Some(found) = &mut out.found else { return };
        let first = found.len();
        if let Some(earlier) = &self.inputs.found {
            found.extend((0..earlier.columns()).map(|i| earlier.at(query, i)));
        }
        let doubt = self.gate(query).doubt;
        let is_hit = |node: i32| {
            let kind = self.kinds.get(node as u32 - self.plan.first_node);
            kind == kind::LEAF || (kind > kind::LEAF && !doubt)
        };
        let ranks = out.keys.as_ref().unwrap_or(&out.scores);
        let mut beams = query * self.plan.width..(query + 1) * self.plan.width;
        found.extend(beams.clone().map(|at| match out.picked[at] {
            node @ 0.. if is_hit(node) => (ranks[at] * stop.hit_scale).max(FLOOR),
            _ => NO_SCORE,
        }));

        let Some(best) = beams.find(|&at| out.nodes[at] >= 0) else { return };
        let bound = (ranks[best] * stop.bound_scale).max(FLOOR);
        if found[first..].iter().filter(|&&hit| hit >= bound).count() >= stop.hits {
            out.nodes[best..beams.end].fill(-1);
            out.status[query] = 0;
        }
    }
}
