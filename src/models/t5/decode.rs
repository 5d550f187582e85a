//! T5 in a search: one step of the decoder, for the live beams only.

use burn::tensor::{Int, Tensor};

use super::{
    T5, T5Error,
    attention::{Groups, KeyValues, indices},
    layers::{product_at, spread},
    network::Memory,
};
use crate::{
    models::tensors,
    search::{Model, ModelError, Scoring, Step},
    text::TextError,
};

/// What a [`T5`] keeps during one search.
#[derive(Debug)]
pub struct T5State {
    memory: Memory,
    /// The queries in `memory`: those that still have a live beam.
    queries: Vec<usize>,
    /// For each decoder block, the self-attention cache of the beams in `rows`.
    past: Vec<KeyValues>,
    /// The rows of the last step that were live, in order.
    rows: Vec<usize>,
}

/// A query is its tokens, as [`T5::encode`] gives them.
impl<Q: AsRef<[u32]>> Model<Q> for T5 {
    type State = T5State;

    fn start(&self, queries: &[Q]) -> Result<T5State, ModelError> {
        let inputs: Vec<_> = queries.iter().map(AsRef::as_ref).collect();
        inputs.iter().try_for_each(|input| self.check_input(input))?;
        if inputs.is_empty() {
            return Err("there are no queries".into());
        }
        let memory = self.network.encode(&inputs, &self.config);
        Ok(T5State { memory, queries: (0..inputs.len()).collect(), past: vec![], rows: vec![] })
    }

    fn logits(&self, state: &mut T5State, step: &Step) -> Result<Tensor<2>, ModelError> {
        if step.level() == 0 {
            // An index of bare token numbers is the caller's own business.
            match self.tokenizer.check(step.index().index()) {
                Ok(()) | Err(TextError::NoTokenizer) => {}
                Err(error) => return Err(T5Error::from(error).into()),
            }
        }
        let nodes = on_host(step.nodes())?;
        let live: Vec<_> = (0..nodes.len()).filter(|&row| nodes[row] >= 0).collect();
        let (rows, vocab) = (nodes.len(), self.config.vocab_size);
        let zeros = || tensors::zeros([rows, vocab], &self.network.device());
        if live.is_empty() {
            return Ok(zeros());
        }
        let (hidden, weights) = (self.advance(state, step, &live)?, self.network.output_weights());
        Ok(match self.few_tokens(step, &nodes) {
            Some(tokens) if tokens.is_empty() => zeros(),
            Some(tokens) => {
                let weights = weights.select(0, indices(tokens.iter().copied(), &hidden.device()));
                spread(product_at(hidden, weights, &live, rows), 1, &tokens, vocab)
            }
            None => product_at(hidden, weights, &live, rows),
        })
    }
}

impl T5 {
    /// Runs the decoder on the `live` rows of `step`, and gives `[live, d_model]`.
    fn advance(
        &self,
        state: &mut T5State,
        step: &Step,
        live: &[usize],
    ) -> Result<Tensor<2>, ModelError> {
        let device = self.network.device();
        let by_query = live.chunk_by(|a, b| a / step.beams() == b / step.beams());
        let (queries, beams): (Vec<_>, Vec<_>) =
            by_query.map(|rows| (rows[0] / step.beams(), rows.len())).unzip();
        if queries != state.queries {
            state.memory.keep(&places(queries.iter().copied(), &state.queries)?, &device);
            state.queries = queries;
        }

        let (tokens, parents) = if step.level() == 0 {
            (vec![self.config.start_token() as usize; live.len()], None)
        } else {
            let (tokens, parents) = (on_host(step.tokens())?, on_host(step.parents())?);
            let parents = places(live.iter().map(|&row| parents[row] as usize), &state.rows)?;
            (
                live.iter().map(|&row| tokens[row] as usize).collect(),
                Some(indices(parents, &device)),
            )
        };
        state.rows = live.to_vec();

        let mut earlier = std::mem::take(&mut state.past).into_iter();
        let with_past = |own: KeyValues| {
            let all = match earlier.next().zip(parents.as_ref()) {
                Some((past, parents)) => past.select(parents).append(own),
                None => own,
            };
            state.past.push(all.clone());
            all
        };
        let groups = [&Groups::new(vec![1; live.len()], &device), &Groups::new(beams, &device)];
        let (tokens, past) = (indices(tokens, &device), (step.level(), with_past));
        Ok(self.network.decode(tokens, groups, &state.memory, past, &self.config))
    }

    /// The tokens whose logits the search will read, in order, if they are few enough that
    /// gathering their weights beats the whole output layer.
    fn few_tokens(&self, step: &Step, nodes: &[i32]) -> Option<Vec<usize>> {
        let map = step.index().map(step.level());
        if step.scoring() != Scoring::Allowed || map.table.is_some() {
            return None;
        }
        let trie = step.index().index().transitions();
        let mut wanted = vec![false; self.config.vocab_size];
        let nodes = nodes.iter().filter_map(|&node| u32::try_from(node).ok());
        for (code, _) in nodes.filter(|&node| trie.degree(node) > 1).flat_map(|n| trie.children(n))
        {
            *wanted.get_mut((map.offset + code) as usize)? = true;
        }
        let tokens: Vec<_> = (0..wanted.len()).filter(|&token| wanted[token]).collect();
        (tokens.len() <= wanted.len() / 2).then_some(tokens)
    }
}

fn on_host(tensor: Tensor<1, Int>) -> Result<Vec<i32>, ModelError> {
    Ok(tensor.try_into_vec_as()?)
}

/// Where each of `wanted` is in the sorted `among`.
fn places(wanted: impl Iterator<Item = usize>, among: &[usize]) -> Result<Vec<usize>, ModelError> {
    let stray = |_| "a live beam does not continue a live beam of the step before".into();
    wanted.map(|value| among.binary_search(&value).map_err(stray)).collect()
}
