//! The logits of one step of a search. Nothing here reads from the device.

use burn::tensor::{IndexingUpdateOp::Add, Int, Tensor, activation::relu};

use super::{History, Recommender, RecommenderError, dropout::Dropout, encoder::Positions};
use crate::{
    DeviceIndex, Model, ModelError, Step,
    device::{DeviceError, Transitions},
    models::tensors::{ints, zeros},
};

/// About how many rows a matrix product scores in the time that it takes to gather and score one.
const GATHER_COST: usize = 32;

/// What a [`Recommender`] keeps during one search.
#[derive(Debug)]
pub struct RecommenderState {
    histories: Vec<History>,
    /// `[batch, width]`: the encoded histories.
    states: Tensor<2>,
    /// `[rows, width]`: the summed embeddings of each beam's codes.
    prefixes: Tensor<2>,
}

/// A [`Step`] in parts, so that decoding without the constraint can make one.
pub(crate) struct Rows {
    pub level: usize,
    pub beams: usize,
    pub tokens: Tensor<1, Int>,
    pub parents: Tensor<1, Int>,
    pub nodes: Tensor<1, Int>,
}

impl Model<History> for Recommender {
    type State = RecommenderState;

    fn start(&self, queries: &[History]) -> Result<RecommenderState, ModelError> {
        if queries.is_empty() {
            return Err(DeviceError::Empty { what: "queries" }.into());
        }
        let shape = self.shape;
        let fits = |history: &History| {
            let rows = history.paths.iter().filter_map(|path| path.row);
            history.paths.len() <= shape.history
                && rows.max().is_none_or(|r| (r as usize) < shape.items)
                && self.binding.is_for(&history.index)
        };
        if !queries.iter().all(fits) {
            return Err("a history was made by another model, or for another index".into());
        }
        let histories: Vec<Vec<_>> =
            queries.iter().map(|query| query.paths.iter().collect()).collect();
        let states = self.network.encode(shape, &histories, Positions::Last, &mut Dropout::none());
        let prefixes = states.zeros_like();
        Ok(RecommenderState { histories: queries.to_vec(), states, prefixes })
    }

    fn logits(&self, state: &mut RecommenderState, step: &Step) -> Result<Tensor<2>, ModelError> {
        let (level, beams) = (step.level(), step.beams());
        let (tokens, parents, nodes) = (step.tokens(), step.parents(), step.nodes());
        self.decode(state, step.index(), Rows { level, beams, tokens, parents, nodes })
    }
}

impl Recommender {
    /// `[rows, vocab]`. A beam whose node is -1 gets the logits of its codes alone.
    pub(crate) fn decode(
        &self,
        state: &mut RecommenderState,
        index: &DeviceIndex,
        Rows { level, beams, tokens, parents, nodes }: Rows,
    ) -> Result<Tensor<2>, ModelError> {
        self.check(index)?;
        let (network, shape) = (&self.network, self.shape);
        let [batch, width] = state.states.dims();
        let (head, rows) = (&network.heads[level], batch * beams);
        // A newer index may have codes that the model has no weights for. They add nothing.
        let extra = index.index().vocab_size().saturating_sub(shape.vocab);
        let widen = |tensor: Tensor<2>, dim: usize| {
            let mut padding = tensor.dims();
            padding[dim] = extra;
            match extra {
                0 => tensor,
                _ => Tensor::cat(vec![tensor, zeros(padding, index.device())], dim),
            }
        };

        if level > 0 {
            let table = network.prefixes.val().narrow(0, (level - 1) * shape.vocab, shape.vocab);
            state.prefixes =
                state.prefixes.clone().select(0, parents) + widen(table, 0).select(0, tokens);
        }
        let hidden = state.prefixes.clone().reshape([batch, beams, width])
            + head.hidden.forward(state.states.clone()).unsqueeze_dim(1);
        let logits = head.output.forward(relu(hidden).reshape([rows, width]));
        let logits = logits.reshape([batch, beams, shape.vocab])
            + network.code_scores(shape, level, state.states.clone()).unsqueeze_dim(1);
        let logits = widen(logits.reshape([rows, shape.vocab]), 1);
        let logits = self.add_item_scores(logits, state, index, level, nodes.clone())?;
        Ok(self.add_repeats(logits, state, level, nodes))
    }

    fn check(&self, index: &DeviceIndex) -> Result<(), RecommenderError> {
        if !self.binding.is_for(index.index()) {
            return Err(RecommenderError::OtherIndex);
        }
        let (model, index) = (self.device(), index.device());
        if &model != index {
            let (model, index) = (format!("{model:?}"), format!("{index:?}"));
            return Err(RecommenderError::OtherDevice { model, index });
        }
        Ok(())
    }

    /// Adds to each child the state times the embeddings of the items below it.
    fn add_item_scores(
        &self,
        logits: Tensor<2>,
        state: &RecommenderState,
        index: &DeviceIndex,
        level: usize,
        nodes: Tensor<1, Int>,
    ) -> Result<Tensor<2>, DeviceError> {
        let Some(embeddings) = &self.binding.levels[level] else { return Ok(logits) };
        let Transitions { tokens, next_nodes, .. } = index.transitions(level, nodes)?;
        let ([rows, branch], [batch, width]) = (tokens.dims(), state.states.dims());
        let per_query = rows / batch * branch;

        // The padding's -1 lands on the row of zeros.
        let before_level = index.index().transitions().nodes_at(level + 1).start - 1;
        let places = next_nodes.sub_scalar(before_level).clamp_min(0).reshape([1, rows * branch]);
        let children = embeddings.rows.clone().unsqueeze::<2>().gather(1, places);
        let (sums, states) = (embeddings.sums.clone(), state.states.clone());
        let scores = if sums.dims()[0] <= GATHER_COST * per_query {
            let scores = states.matmul(sums.transpose());
            scores.gather(1, children.reshape([batch, per_query])).reshape([rows, branch])
        } else {
            let sums = sums.select(0, children.reshape([rows * branch]));
            let sums = sums.reshape([batch, per_query, width]);
            sums.matmul(states.unsqueeze_dim(2)).reshape([rows, branch])
        };
        Ok(logits.scatter(1, tokens, scores, Add))
    }

    /// Adds to each child a learned amount for every item of the history that lies below it.
    fn add_repeats(
        &self,
        logits: Tensor<2>,
        state: &RecommenderState,
        level: usize,
        nodes: Tensor<1, Int>,
    ) -> Tensor<2> {
        const NO_NODE: u32 = u32::MAX - 1;
        let ([rows, vocab], batch) = (logits.dims(), state.histories.len());
        let span = state.histories.iter().map(|history| history.paths.len()).max().unwrap_or(0);
        if span == 0 {
            return logits;
        }
        let mut parents = vec![NO_NODE; batch * span];
        let (mut codes, mut kinds) = (vec![0; batch * span], vec![0; batch * span]);
        for (query, history) in state.histories.iter().enumerate() {
            for (distance, path) in history.paths.iter().rev().enumerate() {
                let (cell, edge) = (query * span + distance, path.edges.get(level));
                let Some(edge) = edge.filter(|edge| (edge.code as usize) < vocab) else { continue };
                let Some(fork) = edge.fork else { continue };
                (parents[cell], codes[cell]) = (fork.parent, edge.code);
                kinds[cell] = fork.repeat_row(distance) as u32;
            }
        }

        let (device, full) = (logits.device(), [batch, rows / batch, span]);
        let per_beam = |values| ints(values, &device).reshape([batch, 1, span]).expand(full);
        let elsewhere =
            per_beam(parents).not_equal(nodes.reshape([batch, full[1], 1]).expand(full));
        let amounts = self.network.heads[level].repeats().select(0, ints(kinds, &device));
        let amounts = amounts.reshape([batch, 1, span]).expand(full).mask_fill(elsewhere, 0.0);
        logits.scatter(1, per_beam(codes).reshape([rows, span]), amounts.reshape([rows, span]), Add)
    }
}
