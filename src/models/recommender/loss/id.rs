//! The cross-entropy of an ID, level by level, over the choices that the trie allows.

use std::collections::BTreeMap;

use burn::tensor::{Tensor, activation::relu};
use rand::RngExt;

use super::{Part, Pass, RowGradients, Target, read};
use crate::models::{
    recommender::{
        choices::{Choices, Learned, Terms},
        path,
        vectors::{Vectors, add_scaled},
    },
    tensors::{RowSums, ints},
};

// The exact gradient of the sums would reach every item below every sibling, which is the whole
// log. These two bound the rows that a step touches.

/// About how many of a target's wrong choices get a gradient at each level.
const DRAWS: f32 = 4.0;
/// The most items below a branch that its gradient reaches.
const MOST_ITEMS: usize = 128;

/// The states on the host, and what the sums of embeddings pass back.
struct HostTerms {
    states: Vectors,
    state_gradients: Vectors,
    branch_gradients: BTreeMap<usize, Vec<f32>>,
}

impl Pass<'_> {
    /// The loss, and the gradients that reach the items through their branches.
    pub(super) fn id_loss(&mut self, states: &Tensor<2>) -> Result<(f64, RowGradients), String> {
        let shape = self.objective.shape;
        let mut host = HostTerms {
            states: Vectors { width: shape.width, values: read(states.clone())? },
            state_gradients: Vectors::zeros(self.targets.len(), shape.width),
            branch_gradients: BTreeMap::new(),
        };
        let mut loss = 0.0;
        for level in 0..shape.levels {
            loss += self.level_loss(level, states, &mut host)?;
        }
        self.add_linear(states.clone(), host.state_gradients.values);
        Ok((loss, self.pass_to_items(host.branch_gradients)))
    }

    /// Only the targets that have a choice at this level take part.
    fn level_loss(
        &mut self,
        level: usize,
        states: &Tensor<2>,
        host: &mut HostTerms,
    ) -> Result<f64, String> {
        let (objective, shape) = (self.objective, self.objective.shape);
        let at_fork = |(at, target): (usize, &Target)| {
            Some((objective.path(target.item).fork(level)?.parent, at))
        };
        let mut rows: Vec<_> = self.targets.iter().enumerate().filter_map(at_fork).collect();
        if rows.is_empty() {
            return Ok(0.0);
        }
        // Targets at one node then find its embeddings in the cache.
        rows.sort_unstable();
        let logits = self.code_logits(level, states, rows.iter().map(|&(_, at)| at).collect());
        let repeats = self.weights.network.heads[level].repeats();
        let (by_code, repeat_amounts) = (read(logits.clone())?, read(repeats.clone())?);

        let columns = objective.trie.columns.of_level(level);
        let (mut loss, mut choices) = (0.0, Choices::default());
        let mut logit_gradients = vec![0.0; by_code.len()];
        let mut repeat_gradients = vec![0.0; repeat_amounts.len()];
        for (row, &(node, at)) in rows.iter().enumerate() {
            let Target { item, history } = self.targets[at];
            let seen = || path::repeats(history.iter().map(|&it| objective.path(it)), level, node);
            let cells = row * shape.vocab..(row + 1) * shape.vocab;
            choices.move_to(node, &objective.trie, &objective.branches);
            choices.score(Terms {
                by_code: &by_code[cells.clone()],
                columns,
                state: host.states.row(at),
                sums: self.weights.sums,
                repeats: seen(),
                repeat_amounts: &repeat_amounts,
            });
            choices.normalise();
            let wanted = choices.position(objective.path(item).edges[level].code);
            loss -= f64::from(choices.logits[wanted]);

            // From here on, the logits' place holds their gradients.
            choices.logits.iter_mut().for_each(|logit| *logit = logit.exp());
            choices.logits[wanted] -= 1.0;
            choices.write(&mut logit_gradients[cells], columns);
            for repeat in seen() {
                repeat_gradients[repeat.row] += choices.logits[choices.position(repeat.code)];
            }
            self.pass_to_sums(&choices, at, host);
        }
        self.add_linear(logits, logit_gradients);
        self.add_linear(repeats, repeat_gradients);
        Ok(loss)
    }

    /// `[targets, vocab]`: the terms that do not depend on a target's node.
    fn code_logits(&mut self, level: usize, states: &Tensor<2>, targets: Vec<usize>) -> Tensor<2> {
        let (shape, network) = (self.objective.shape, self.weights.network);
        let mut prefixes = RowSums::default();
        for (row, &at) in targets.iter().enumerate() {
            let edges = &self.objective.path(self.targets[at].item).edges;
            let prefix = (0..level).filter_map(|above| shape.code_row(above, edges[above].column));
            prefix.for_each(|code| prefixes.push(code, row));
        }
        let targets = targets.into_iter().map(|at| at as u32).collect();
        let (states, head) =
            (states.clone().select(0, ints(targets, &network.device())), &network.heads[level]);
        let hidden = prefixes.add_to(head.hidden.forward(states.clone()), network.prefixes.val());
        head.output.forward(self.dropout.apply(relu(hidden)))
            + network.code_scores(shape, level, states)
    }

    /// Passes the gradients of one target's choices to its state, and to a few branches. For those
    /// they are rounded at random, with the same mean, so that most become 0.
    fn pass_to_sums(&mut self, choices: &Choices, at: usize, host: &mut HostTerms) {
        let state = host.states.row(at);
        let mut carried: f32 = self.random.random();
        for &Learned { choice, branch } in &choices.learned {
            let gradient = choices.logits[choice];
            add_scaled(host.state_gradients.row_mut(at), gradient, self.weights.sums.row(branch));
            carried += gradient * DRAWS;
            if (0.0..1.0).contains(&carried) {
                continue;
            }
            let whole = carried.floor();
            carried -= whole;
            let sum = host.branch_gradients.entry(branch).or_insert_with(|| vec![0.0; state.len()]);
            add_scaled(sum, whole / DRAWS, state);
        }
    }

    /// Passes each branch's gradient to its items. In a large branch, an evenly spread sample of
    /// the items stands for them all.
    fn pass_to_items(&mut self, branch_gradients: BTreeMap<usize, Vec<f32>>) -> RowGradients {
        let branches = &self.objective.branches;
        let (mut vectors, mut parts) = (Vectors::zeros(0, self.objective.shape.width), Vec::new());
        for ((branch, gradient), vector) in branch_gradients.into_iter().zip(0..) {
            vectors.values.extend(gradient);
            let rows = branches.rows(&branches.all[branch]);
            let stride = rows.len().div_ceil(MOST_ITEMS);
            let sample = rows[self.random.random_range(0..stride)..].iter().step_by(stride);
            let factor = (sample.len() as f32).sqrt().recip();
            parts.extend(sample.map(|&row| Part { row, vector, factor }));
        }
        RowGradients { vectors, parts }
    }
}
