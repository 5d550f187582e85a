//! The recommender as a tree model. A prefix is the sum of its codes, so nothing is kept of it.

use super::{History, Recommender, RecommenderState, decode::Level};
use crate::{
    Model, ModelError, TreeModel,
    models::tensors::{ints, zeros},
    search::{Children, Expansion, Prefix},
};

impl TreeModel<History> for Recommender {
    type Tree = RecommenderState;

    fn begin(&self, queries: &[History]) -> Result<RecommenderState, ModelError> {
        self.start(queries)
    }

    fn expand(
        &self,
        state: &mut RecommenderState,
        call: &Expansion,
    ) -> Result<Vec<Children>, ModelError> {
        self.check(call.index())?;
        // Each level has a head of its own.
        let mut by_level = vec![Vec::new(); self.index().max_length()];
        call.scored().for_each(|prefix| by_level[prefix.length].push(*prefix));
        let mut children = Vec::with_capacity(by_level.len());
        for prefixes in &by_level {
            let by_query: Vec<_> = prefixes.chunk_by(|a, b| a.query == b.query).collect();
            let beams = by_query.iter().map(|own| own.len()).max().unwrap_or(1);
            let mut of_level = Vec::with_capacity(prefixes.len());
            for some in by_query.chunks((self.rows_per_search() / beams).max(1)) {
                of_level.extend(self.expand_level(state, call, some, beams)?);
            }
            children.push(of_level.into_iter());
        }
        Ok(call.scored().filter_map(|prefix| children[prefix.length].next()).collect())
    }
}

impl Recommender {
    /// For some queries' prefixes of one length. Each query is padded to `beams` rows.
    fn expand_level(
        &self,
        state: &RecommenderState,
        call: &Expansion,
        by_query: &[&[Prefix]],
        beams: usize,
    ) -> Result<Vec<Children>, ModelError> {
        let (level, rows, device) = (by_query[0][0].length, by_query.len() * beams, self.device());
        let (mut nodes, mut codes) = (vec![u32::MAX; rows], vec![vec![0; rows]; level]);
        let mut placed = Vec::with_capacity(rows);
        for (group, own) in by_query.iter().enumerate() {
            for (row, prefix) in (group * beams..).zip(*own) {
                nodes[row] = prefix.node;
                for (codes, code) in codes.iter_mut().zip(call.tokens(prefix)) {
                    codes[row] = code;
                }
                placed.push((row, prefix));
            }
        }
        let mut sums = zeros([rows, self.shape.width], &device);
        for (level, codes) in codes.into_iter().enumerate() {
            sums = sums + self.embed(level, ints(codes, &device));
        }

        let queries: Vec<_> = by_query.iter().map(|own| own[0].query as u32).collect();
        let histories = queries.iter().map(|&query| &state.histories[query as usize]).collect();
        let states = state.states.clone().select(0, ints(queries, &device));
        let of = Level { level, histories, states, prefixes: sums, nodes: ints(nodes, &device) };
        call.normalise_rows(placed.into_iter(), rows, self.level_logits(call.index(), &of)?)
    }
}
