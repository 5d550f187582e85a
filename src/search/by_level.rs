//! A plain [`Model`] for a search on the host that goes down one level in each call.

use std::sync::Arc;

use super::{
    Children, Expansion, Model, ModelError, Step, TreeModel,
    foreign::{self, AnyLogits},
};
use crate::kernel::{HostOutputs, State};

/// Adapts a plain model to the tree interface. Each call's prefixes must extend the previous
/// call's, as the beams of a step do.
pub(crate) struct ByLevel<'a, M>(pub &'a M);

pub(crate) struct Levels<S> {
    state: S,
    batch: usize,
    /// The last step's beams for each query.
    beams: usize,
    /// For each prefix so far, its row in its own step.
    rows: Vec<usize>,
}

impl<Q, M: Model<Q>> TreeModel<Q> for ByLevel<'_, M> {
    type Tree = Levels<M::State>;

    fn begin(&self, queries: &[Q]) -> Result<Self::Tree, ModelError> {
        Ok(Levels { state: self.0.start(queries)?, batch: queries.len(), beams: 1, rows: vec![] })
    }

    fn expand(&self, tree: &mut Self::Tree, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        let by_query = || call.prefixes().chunk_by(|a, b| a.query == b.query);
        let (batch, beams) = (tree.batch, by_query().map(<[_]>::len).max().unwrap_or(1));
        let rows = batch * beams;
        let mut outputs = HostOutputs {
            nodes: vec![-1; rows],
            tokens: vec![0; rows],
            parents: (0..rows).map(|row| (row / beams * tree.beams) as i32).collect(),
            ..HostOutputs::default()
        };
        let mut scored = Vec::new();
        for (beam, prefix) in by_query().flat_map(|prefixes| prefixes.iter().enumerate()) {
            let row = prefix.query * beams + beam;
            outputs.nodes[row] = prefix.node as i32;
            outputs.tokens[row] = prefix.token as i32;
            outputs.parents[row] = prefix.parent.map_or(row, |parent| tree.rows[parent]) as i32;
            tree.rows.push(row);
            scored.extend(prefix.is_scored.then_some((row, prefix)));
        }
        tree.beams = beams;

        let (index, level) = (call.index().clone(), call.prefixes()[0].length);
        let state = Arc::new(State::Host(outputs));
        let step = Step { index, scoring: call.scoring(), level, batch, beams, state };
        match self.0.any_logits(&mut tree.state, &step)? {
            AnyLogits::Burn(logits) => call.normalize_rows(scored.into_iter(), rows, logits),
            AnyLogits::Foreign(logits) => foreign::children(&*logits, &step, call, &scored),
        }
    }
}
