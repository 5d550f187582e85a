//! The recommender as a tree model. A prefix is the sum of its codes, so nothing is kept of it.

use burn::tensor::Tensor;

use super::{History, Recommender, RecommenderState, choices::Choices};
use crate::{
    DeviceIndex, Model, ModelError, Scoring, TreeModel,
    device::sizes::is_gpu,
    kernel::team,
    models::{
        device_thread,
        tensors::{with_padding, zeros},
    },
    search::{Children, Expansion, Prefix},
};

/// The prefixes of one thread's turn.
const TURN: usize = 64;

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
        for root in call.prefixes().iter().filter(|prefix| prefix.parent.is_none()) {
            let query = &mut state.queries[root.query];
            query.allowed = call.allowed(root.query).map(|allowed| query.bonuses.only(allowed));
        }
        // Each level has a head of its own.
        let mut by_level = vec![Vec::new(); self.index().max_length()];
        let is_for_visit = |prefix: &Prefix| state.queries[prefix.query].is_for_visit();
        for prefix in call.scored().filter(|prefix| !is_for_visit(prefix)) {
            by_level[prefix.length].push(*prefix);
        }
        let mut children = Vec::with_capacity(by_level.len());
        for prefixes in &by_level {
            let mut of_level = Vec::with_capacity(prefixes.len());
            for some in prefixes.chunks(self.rows_per_search()) {
                of_level.extend(self.expand_level(state, call, some)?);
            }
            children.push(of_level.into_iter());
        }
        let mut choices = Choices::default();
        let children_of_prefix = |prefix: &Prefix| {
            if !is_for_visit(prefix) {
                return children[prefix.length].next();
            }
            state.queries[prefix.query].score_visit(&self.binding, &mut choices, prefix.node);
            Some(children_of(&choices))
        };
        Ok(call.scored().filter_map(children_of_prefix).collect())
    }

    /// Logits can say neither what stopping costs, nor what the counts or a visit give a whole ID. And on a GPU
    /// they would only be sent back from the host, which adds the items' terms. Nor should they
    /// have a place for many codes that are not in use.
    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        let may_nest = index.index().min_length() < index.index().max_length();
        is_gpu(index.device())
            || self.visits.is_some()
            || self.columns().are_few_of(index.index())
            || self.counts.as_ref().is_some_and(|counts| counts.blend.is_on() || may_nest)
    }
}

impl Recommender {
    /// The [logits by code](Self::code_logits) of prefixes of one length, and then of any padding.
    /// `codes` has their codes at each level.
    pub(super) fn level_logits(
        &self,
        states: &Tensor<2>,
        queries: Vec<u32>,
        codes: Vec<Vec<u32>>,
    ) -> Result<Vec<f32>, ModelError> {
        let (level, device) = (codes.len(), self.device());
        let queries = with_padding(queries, &device);
        let logits = device_thread::run(&device, || {
            let mut sums = zeros([queries.len(), self.shape.width], &device);
            for (level, codes) in codes.into_iter().enumerate() {
                sums = sums + self.embed(level, with_padding(codes, &device));
            }
            Ok(self.code_logits(level, states, queries, sums))
        })?;
        Ok(logits.try_into_vec_as()?)
    }

    /// For prefixes of one length.
    fn expand_level(
        &self,
        state: &RecommenderState,
        call: &Expansion,
        prefixes: &[Prefix],
    ) -> Result<impl Iterator<Item = Children>, ModelError> {
        let level = prefixes[0].length;
        let mut codes = vec![Vec::with_capacity(prefixes.len()); level];
        for prefix in prefixes {
            codes.iter_mut().zip(call.tokens(prefix)).for_each(|(all, code)| all.push(code));
        }
        let queries = prefixes.iter().map(|prefix| prefix.query as u32).collect();
        let logits = self.level_logits(&state.states, queries, codes)?;

        let rows: Vec<_> = prefixes.iter().zip(logits.chunks(self.shape.vocab)).collect();
        let turns: Vec<_> = rows.chunks(TURN).collect();
        let children = team::map(turns.len(), rayon::current_num_threads(), |turn| {
            let mut choices = Choices::default();
            let children = |&(prefix, by_code): &(&Prefix, &[f32])| {
                let query = &state.queries[prefix.query];
                query.score(self, &mut choices, (level, prefix.node), by_code);
                match call.scoring() {
                    Scoring::Allowed => choices.normalise(),
                    Scoring::Full => choices.normalise_in_row(
                        by_code,
                        self.columns().of_level(level),
                        self.vocab(),
                    ),
                }
                query.add_counts(&self.binding, &mut choices, prefix.node, call.scoring());
                children_of(&choices)
            };
            turns[turn].iter().map(children).collect::<Vec<_>>()
        });
        Ok(children.into_iter().flatten())
    }
}

fn children_of(choices: &Choices) -> Children {
    match choices.logits.split_last().filter(|_| choices.can_stop()) {
        Some((&stop, others)) => Children::new(others.to_vec()).stop(stop),
        None => Children::new(choices.logits.clone()),
    }
}
