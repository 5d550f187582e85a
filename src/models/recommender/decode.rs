//! The logits of one step of a search. The heads run on the device, and the items' terms on the host.

use burn::tensor::{Int, Tensor, activation::relu};

use super::{
    History, Recommender,
    choices::Choices,
    columns::LevelColumns,
    encoder::{Cells, Positions},
    network::Shape,
    query::Query,
};
use crate::{
    DeviceIndex, Error, Model, ModelError, Step, TreeModel,
    kernel::team,
    models::{
        device_thread,
        dropout::Dropout,
        tensors::{floats, ints, with_padding, zeros},
    },
    retrieve::Next,
};

/// The state that a [`Recommender`] keeps during one search.
#[derive(Debug)]
pub struct RecommenderState {
    pub(super) queries: Vec<Query>,
    /// `[batch, width]`: the encoded histories.
    pub(super) states: Tensor<2>,
    /// `[rows, width]`: the summed embeddings of each beam's codes, from the first step on.
    prefixes: Option<Tensor<2>>,
}

/// A [`Step`] in parts, so that decoding without the constraint can make one.
pub(crate) struct Rows {
    pub level: usize,
    pub tokens: Tensor<1, Int>,
    pub parents: Tensor<1, Int>,
    pub nodes: Tensor<1, Int>,
}

impl Model<History> for Recommender {
    type State = RecommenderState;

    fn start(&self, queries: &[History]) -> Result<RecommenderState, ModelError> {
        if queries.is_empty() {
            return Err(Error::input("there are no queries").into());
        }
        let (shape, items) = (self.shape, &self.items);
        let fits = |history: &History| {
            history.paths.len() <= shape.history
                && history.rows.iter().all(|&row| (row as usize) < self.binding.numbers.len())
                && (history.next == Next::Item || self.visits.is_some())
                && self.binding.is_for(&history.index)
        };
        if !queries.iter().all(fits) {
            return Err("a history was made by another model, or for another index".into());
        }
        let histories: Vec<Vec<_>> =
            queries.iter().map(|query| query.paths.iter().collect()).collect();
        let cells = Cells::new(shape, &with_padding(histories, &self.device()), Positions::Last);
        let own = items.embeddings.gather(&cells.rows).into_tensor(&self.device());
        let encode = || Ok(self.network.encode(shape, cells, own, &mut Dropout::none()));
        let states = device_thread::run(&self.device(), encode)?;

        let values = states.clone().try_into_vec_as::<f32>()?;
        let queries = team::map(queries.len(), rayon::current_num_threads(), |at| {
            Query::new(self, &queries[at], &values[at * shape.width..][..shape.width])
        });
        Ok(RecommenderState { queries, prefixes: None, states })
    }

    fn logits(&self, state: &mut RecommenderState, step: &Step) -> Result<Tensor<2>, ModelError> {
        let (tokens, parents, nodes) = (step.tokens(), step.parents(), step.nodes());
        let rows = Rows { level: step.level(), tokens, parents, nodes };
        let logits = self.decode(state, step.index(), rows, LevelColumns::Dense(self.vocab()))?;
        Ok(floats(logits, [step.rows(), self.vocab()], &self.device()))
    }

    fn as_tree(&self) -> Option<&dyn TreeModel<History, Tree = RecommenderState>> {
        Some(self)
    }
}

impl Recommender {
    /// Rows of logits for the `wanted` codes. A beam whose node is -1 gets the logits of its codes alone.
    pub(crate) fn decode(
        &self,
        state: &mut RecommenderState,
        index: &DeviceIndex,
        Rows { level, tokens, parents, nodes }: Rows,
        wanted: LevelColumns,
    ) -> Result<Vec<f32>, ModelError> {
        self.check(index)?;
        let prefixes = match state.prefixes.take().filter(|_| level > 0) {
            Some(before) => {
                before.select(0, parents) + self.embed(level - 1, tokens.try_into_vec_as()?)
            }
            None => zeros([state.queries.len(), self.shape.width], &self.device()),
        };
        state.prefixes = Some(prefixes.clone());
        let nodes = nodes.try_into_vec_as::<i32>()?;
        let beams = nodes.len() / state.queries.len();
        let queries = (0..nodes.len()).map(|row| (row / beams) as u32).collect();
        let logits = self.code_logits(level, &state.states, queries, prefixes);
        let by_column = logits.try_into_vec_as::<f32>()?;

        let (own, mut choices) = (self.columns().of_level(level), Choices::default());
        let mut logits = Vec::with_capacity(nodes.len() * wanted.count());
        for (row, by_code) in by_column.chunks(self.shape.vocab).enumerate() {
            logits.extend((0..wanted.count()).map(|at| own.value(by_code, wanted.code(at))));
            let Ok(node) = u32::try_from(nodes[row]) else { continue };
            let query = &state.queries[row / beams];
            query.score(self, &mut choices, (level, node), by_code);
            query.bonuses.add_to(&mut choices, &self.binding);
            choices.write(&mut logits[row * wanted.count()..], wanted);
        }
        Ok(logits)
    }

    /// `[rows, columns]`: the terms that do not depend on a prefix's node. `queries` has each prefix's
    /// row of `states`, and `prefixes` the summed embeddings of its codes.
    pub(super) fn code_logits(
        &self,
        level: usize,
        states: &Tensor<2>,
        queries: Vec<u32>,
        prefixes: Tensor<2>,
    ) -> Tensor<2> {
        let (network, queries) = (&self.network, ints(queries, &self.device()));
        let head = &network.heads[level];
        let hidden = prefixes + head.hidden.forward(states.clone()).select(0, queries.clone());
        head.output.forward(relu(hidden))
            + network.code_scores(self.shape, level, states.clone()).select(0, queries)
    }

    /// `[rows, width]`: what these codes of `level` add to their prefixes.
    pub(super) fn embed(&self, level: usize, codes: Vec<u32>) -> Tensor<2> {
        let (Shape { vocab, width, .. }, device) = (self.shape, self.device());
        let mut table = self.network.prefixes.val().narrow(0, level * vocab, vocab);
        let columns = self.columns().of_level(level);
        // A code that the model has no weights for adds a row of zeros.
        if self.vocab() > columns.count() {
            table = Tensor::cat(vec![table, zeros([1, width], &device)], 0);
        }
        let rows = codes.into_iter().map(|code| columns.find(code).unwrap_or(vocab) as u32);
        table.select(0, ints(rows.collect(), &device))
    }

    pub(super) fn check(&self, index: &DeviceIndex) -> Result<(), Error> {
        if !self.binding.is_for(index.index()) {
            return Err(Error::mismatch(
                "the model is set up for another index: call `Recommender::for_index` first",
            ));
        }
        let (model, index) = (self.device(), index.device());
        if &model != index {
            let (model, index) = (format!("{model:?}"), format!("{index:?}"));
            return Err(Error::mismatch(format!(
                "the model is on {model}, but the index is on {index}"
            )));
        }
        Ok(())
    }
}
