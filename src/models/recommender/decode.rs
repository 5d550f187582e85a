//! The logits of one step of a search. Nothing here reads from the device.

use burn::tensor::{IndexingUpdateOp::Add, Int, Tensor, activation::relu};

use super::{History, Recommender, RecommenderError, encoder::Positions};
use crate::{
    DeviceIndex, Model, ModelError, Step, TreeModel,
    device::{DeviceError, Transitions},
    models::{
        dropout::Dropout,
        tensors::{ints, zeros},
    },
};

/// About how many rows a matrix product scores in the time that it takes to gather and score one.
const GATHER_COST: usize = 32;

/// What a [`Recommender`] keeps during one search.
#[derive(Debug)]
pub struct RecommenderState {
    pub(super) histories: Vec<History>,
    /// `[batch, width]`: the encoded histories.
    pub(super) states: Tensor<2>,
    /// `[rows, width]`: the summed embeddings of each beam's codes.
    prefixes: Tensor<2>,
}

/// A [`Step`] in parts, so that decoding without the constraint can make one.
pub(crate) struct Rows {
    pub level: usize,
    pub tokens: Tensor<1, Int>,
    pub parents: Tensor<1, Int>,
    pub nodes: Tensor<1, Int>,
}

/// Prefixes of one length, as many of each query.
pub(super) struct Level<'a> {
    pub level: usize,
    pub histories: Vec<&'a History>,
    /// `[batch, width]`: the encoded histories.
    pub states: Tensor<2>,
    /// `[rows, width]`: the summed embeddings of each prefix's codes.
    pub prefixes: Tensor<2>,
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
        let (tokens, parents, nodes) = (step.tokens(), step.parents(), step.nodes());
        self.decode(state, step.index(), Rows { level: step.level(), tokens, parents, nodes })
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<History, Tree = RecommenderState>> {
        Some(self)
    }
}

impl Recommender {
    /// `[rows, vocab]`. A beam whose node is -1 gets the logits of its codes alone.
    pub(crate) fn decode(
        &self,
        state: &mut RecommenderState,
        index: &DeviceIndex,
        Rows { level, tokens, parents, nodes }: Rows,
    ) -> Result<Tensor<2>, ModelError> {
        self.check(index)?;
        if level > 0 {
            state.prefixes =
                state.prefixes.clone().select(0, parents) + self.embed(level - 1, tokens);
        }
        let histories = state.histories.iter().collect();
        let (states, prefixes) = (state.states.clone(), state.prefixes.clone());
        Ok(self.level_logits(index, &Level { level, histories, states, prefixes, nodes })?)
    }

    /// `[rows, width]`: what these codes of `level` add to their prefixes.
    pub(super) fn embed(&self, level: usize, codes: Tensor<1, Int>) -> Tensor<2> {
        let table =
            self.network.prefixes.val().narrow(0, level * self.shape.vocab, self.shape.vocab);
        self.widen(table, 0).select(0, codes)
    }

    /// A newer index may have codes that the model has no weights for. They add nothing.
    fn widen(&self, tensor: Tensor<2>, dim: usize) -> Tensor<2> {
        let mut padding = tensor.dims();
        padding[dim] = self.index().vocab_size().saturating_sub(self.shape.vocab);
        match padding[dim] {
            0 => tensor,
            _ => Tensor::cat(vec![tensor, zeros(padding, &self.device())], dim),
        }
    }

    /// `[rows, vocab]`.
    pub(super) fn level_logits(
        &self,
        index: &DeviceIndex,
        of: &Level,
    ) -> Result<Tensor<2>, DeviceError> {
        let (network, shape) = (&self.network, self.shape);
        let ([batch, width], [rows, _]) = (of.states.dims(), of.prefixes.dims());
        let (head, beams) = (&network.heads[of.level], rows / batch);
        let hidden = of.prefixes.clone().reshape([batch, beams, width])
            + head.hidden.forward(of.states.clone()).unsqueeze_dim(1);
        let logits = head.output.forward(relu(hidden).reshape([rows, width]));
        let logits = logits.reshape([batch, beams, shape.vocab])
            + network.code_scores(shape, of.level, of.states.clone()).unsqueeze_dim(1);
        let logits = self.widen(logits.reshape([rows, shape.vocab]), 1);
        Ok(self.add_repeats(self.add_item_scores(logits, index, of)?, of))
    }

    pub(super) fn check(&self, index: &DeviceIndex) -> Result<(), RecommenderError> {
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
        index: &DeviceIndex,
        of: &Level,
    ) -> Result<Tensor<2>, DeviceError> {
        let (level, nodes) = (of.level, of.nodes.clone());
        let Some(embeddings) = &self.binding.levels[level] else { return Ok(logits) };
        let Transitions { tokens, next_nodes, .. } = index.transitions(level, nodes)?;
        let ([rows, branch], [batch, width]) = (tokens.dims(), of.states.dims());
        let per_query = rows / batch * branch;

        // The padding's -1 lands on the row of zeros.
        let before_level = index.index().transitions().nodes_at(level + 1).start - 1;
        let places = next_nodes.sub_scalar(before_level).clamp_min(0).reshape([1, rows * branch]);
        let children = embeddings.rows.clone().unsqueeze::<2>().gather(1, places);
        let (sums, states) = (embeddings.sums.clone(), of.states.clone());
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
    fn add_repeats(&self, logits: Tensor<2>, of: &Level) -> Tensor<2> {
        const NO_NODE: u32 = u32::MAX - 1;
        let (level, nodes) = (of.level, of.nodes.clone());
        let ([rows, vocab], batch) = (logits.dims(), of.histories.len());
        let span = of.histories.iter().map(|history| history.paths.len()).max().unwrap_or(0);
        if span == 0 {
            return logits;
        }
        let mut parents = vec![NO_NODE; batch * span];
        let (mut codes, mut kinds) = (vec![0; batch * span], vec![0; batch * span]);
        for (query, history) in of.histories.iter().enumerate() {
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
