//! A transformer in a search: a row for each live beam, and logits for the tokens that are read.

use burn::tensor::{Int, Tensor};

use super::{
    CheckpointError, Transformer,
    cache::{Cache, Context, Entry},
    linear::{Linear, spread},
    pattern::{Group, Pattern},
};
use crate::{
    models::tensors::{indices, zeros},
    search::{ModelError, Scoring, Step},
    text::{TextError, Tokenizer},
};

/// What a Hugging Face checkpoint keeps during one search.
#[derive(Debug)]
pub struct CheckpointState {
    pub(super) cache: Cache,
    /// Each query's prompt, or its encoder's output: one copy, which all its beams read.
    pub(super) contexts: Vec<Context>,
    /// `[queries, width]`: what the output layer takes at level 0.
    first: Tensor<2>,
    /// The rows of the last step that were live, in order.
    live: Vec<usize>,
    /// The entries of the tokens of each of those. Reordering beams changes only this table.
    paths: Vec<Vec<Entry>>,
}

/// The tokens of one call of the decoder, each a node of its query's tree.
pub(crate) struct Rows {
    pub tokens: Vec<u32>,
    /// The rows of each query, with its context.
    groups: Vec<Group>,
    /// Each row's ancestors, and then its own entry.
    paths: Vec<Vec<Entry>>,
}

impl Rows {
    /// The self-attention of a decoder-only model: the prompt, and then the path.
    pub fn after_context(&self) -> Pattern {
        let mut positions = Vec::new();
        for Group { rows, context } in &self.groups {
            positions.extend(rows.clone().map(|row| context.len() + self.paths[row].len() - 1));
        }
        let (groups, paths) = (self.groups.clone(), self.paths.clone());
        Pattern { groups, positions, paths, is_causal: true }
    }

    /// The self-attention of a decoder that has an encoder.
    pub fn path_only(&self) -> Pattern {
        let alone = |group: &Group| Group { rows: group.rows.clone(), context: Context::default() };
        let (groups, paths) = (self.groups.iter().map(alone).collect(), self.paths.clone());
        Pattern { groups, positions: self.depths(), paths, is_causal: true }
    }

    /// Its cross-attention.
    pub fn context_only(&self) -> Pattern {
        Pattern { groups: self.groups.clone(), positions: self.depths(), ..Pattern::default() }
    }

    fn depths(&self) -> Vec<usize> {
        self.paths.iter().map(|path| path.len() - 1).collect()
    }
}

impl CheckpointState {
    /// For a decoder-only model. `first` is the output for each prompt's last token.
    pub(super) fn after_prompts(cache: Cache, contexts: Vec<Context>, first: Tensor<2>) -> Self {
        let (live, paths) = (Vec::from_iter(0..contexts.len()), vec![Vec::new(); contexts.len()]);
        Self { cache, contexts, first, live, paths }
    }

    /// For a model with an encoder, whose output is in `cache`. It runs the decoder on its start token.
    pub(crate) fn after_encoder(
        model: &impl Transformer,
        mut cache: Cache,
        contexts: Vec<Context>,
        start_token: u32,
    ) -> Self {
        let mut rows =
            Rows { tokens: vec![start_token; contexts.len()], groups: vec![], paths: vec![] };
        for (row, context) in contexts.iter().enumerate() {
            rows.groups.push(Group { rows: row..row + 1, context: context.clone() });
            rows.paths.push(vec![Entry { block: cache.next_block(), row }]);
        }
        let first = model.decode(&rows, &mut cache);
        Self { cache, first, live: Vec::from_iter(0..contexts.len()), contexts, paths: rows.paths }
    }

    /// [`Model::start`](crate::Model::start) for queries of up to `max_tokens`.
    pub(crate) fn start(
        model: &dyn Transformer,
        queries: &[impl AsRef<[u32]>],
        max_tokens: usize,
    ) -> Result<Self, ModelError> {
        let prompts: Vec<_> = queries.iter().map(AsRef::as_ref).collect();
        prompts.iter().try_for_each(|prompt| model.limits().check_input(prompt, max_tokens))?;
        if prompts.is_empty() {
            return Err("there are no queries".into());
        }
        Ok(model.read_prompts(&prompts))
    }

    /// [`Model::logits`](crate::Model::logits)
    pub(crate) fn logits(
        &mut self,
        model: &dyn Transformer,
        tokenizer: &Tokenizer,
        step: &Step,
    ) -> Result<Tensor<2>, ModelError> {
        if step.level() == 0 {
            // An index of bare token numbers is the caller's own business.
            match tokenizer.check(step.index().index()) {
                Ok(()) | Err(TextError::NoTokenizer) => {}
                Err(error) => return Err(CheckpointError::from(error).into()),
            }
            model.limits().check_id_length(step.index().index())?;
        }
        let nodes = on_host(step.nodes())?;
        let live: Vec<_> = (0..nodes.len()).filter(|&row| nodes[row] >= 0).collect();
        let (output, device) = (model.output_layer(), self.first.device());
        let (rows, vocab) = (nodes.len(), output.outputs());
        if live.is_empty() {
            return Ok(zeros([rows, vocab], &device));
        }
        let hidden = match step.level() {
            0 => self.first.clone().select(0, indices(live.iter().copied(), &device)),
            _ => self.advance(model, step, &live)?,
        };
        let logits = |layer: &Linear| {
            let [logits] = Linear::forward_at([layer], hidden, &live, rows);
            logits
        };
        Ok(match few_tokens(step, &nodes, vocab) {
            Some(tokens) if tokens.is_empty() => zeros([rows, vocab], &device),
            Some(tokens) => spread(logits(&output.select(&tokens)), 1, &tokens, vocab),
            None => logits(&output),
        })
    }

    /// Runs the decoder on the `live` rows of `step`.
    fn advance(
        &mut self,
        model: &dyn Transformer,
        step: &Step,
        live: &[usize],
    ) -> Result<Tensor<2>, ModelError> {
        let (tokens, parents) = (on_host(step.tokens())?, on_host(step.parents())?);
        let mut rows = Rows { tokens: vec![], groups: vec![], paths: vec![] };
        for beams in live.chunk_by(|a, b| a / step.beams() == b / step.beams()) {
            let (first, query) = (rows.tokens.len(), beams[0] / step.beams());
            let context = self.contexts[query].clone();
            rows.groups.push(Group { rows: first..first + beams.len(), context });
            for &beam in beams {
                let parent = self.live.binary_search(&(parents[beam] as usize));
                let parent =
                    parent.or(Err("a live beam does not continue one of the step before"))?;
                let own = Entry { block: self.cache.next_block(), row: rows.tokens.len() };
                rows.paths.push([&self.paths[parent][..], &[own]].concat());
                rows.tokens.push(tokens[beam] as u32);
            }
        }
        let hidden = model.decode(&rows, &mut self.cache);
        (self.live, self.paths) = (live.to_vec(), rows.paths);
        Ok(hidden)
    }
}

/// The tokens whose logits the search will read, in order, if they are few enough that gathering
/// their weights beats the whole output layer.
fn few_tokens(step: &Step, nodes: &[i32], vocab: usize) -> Option<Vec<usize>> {
    let map = step.index().map(step.level());
    if step.scoring() != Scoring::Allowed || map.table.is_some() {
        return None;
    }
    let trie = step.index().index().transitions();
    let mut wanted = vec![false; vocab];
    let nodes = nodes.iter().filter_map(|&node| u32::try_from(node).ok());
    for (code, _) in nodes.filter(|&node| trie.degree(node) > 1).flat_map(|n| trie.children(n)) {
        *wanted.get_mut((map.offset + code) as usize)? = true;
    }
    let tokens: Vec<_> = (0..vocab).filter(|&token| wanted[token]).collect();
    (tokens.len() <= vocab / 2).then_some(tokens)
}

fn on_host(tensor: Tensor<1, Int>) -> Result<Vec<i32>, ModelError> {
    Ok(tensor.try_into_vec_as()?)
}
