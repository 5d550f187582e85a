//! A transformer in a search: a row for each live beam, and logits for the tokens that are read.

use burn::tensor::{IndexingUpdateOp, Int, Tensor};

use super::{
    CheckpointError, Transformer,
    cache::{Cache, Context, Entry},
    gpu_beams::{Ancestors, GpuRows},
    linear::Linear,
    matrix::Tokens,
    pattern::{Group, Pattern},
};
use crate::{
    DeviceIndex,
    device::sizes::is_gpu,
    models::{
        device_thread,
        tensors::{indices, without_padding, zeros},
    },
    search::{HostStep, ModelError, Scoring, Step},
    text::{TextError, Tokenizer},
};

/// What a Hugging Face checkpoint keeps during one search.
#[derive(Debug)]
pub struct CheckpointState {
    pub(super) cache: Cache,
    /// Each query's prompt, or its encoder's output: one copy, which all its beams read.
    pub(super) contexts: Vec<Context>,
    /// `[queries, width]`: what the output layer takes at level 0.
    pub(super) first: Tensor<2>,
    /// The rows of the last step that were live, in order.
    live: Vec<usize>,
    /// The entries of the tokens of each of those. Reordering beams changes only this table.
    pub(super) paths: Vec<Vec<Entry>>,
    /// Likewise for every prefix so far, in a search that takes the model as a tree.
    pub(super) tree: Vec<Vec<Entry>>,
    /// The first block that belongs to no context.
    pub(super) first_path_block: usize,
    /// A GPU's `paths`: for that block and each later one but the last, every beam's row in it.
    pub(super) ancestors: Vec<Tensor<1, Int>>,
}

/// The tokens of one call of the decoder, each a node of its query's tree.
#[derive(Default)]
pub(crate) struct Rows {
    pub(super) tokens: Vec<u32>,
    /// The rows of each query, with its context.
    groups: Vec<Group>,
    /// Each row's ancestors, and then its own entry.
    paths: Vec<Vec<Entry>>,
    last_query: usize,
    /// In place of `tokens`, and of the rows that `paths` name.
    pub(super) on_gpu: Option<GpuRows>,
}

impl Rows {
    /// Adds a row that continues `parent`, and gives its path. A query's rows must be added together.
    pub(super) fn push(
        &mut self,
        cache: &Cache,
        query: usize,
        context: &Context,
        parent: &[Entry],
        token: u32,
    ) -> &[Entry] {
        let row = self.tokens.len();
        match self.groups.last_mut().filter(|_| self.last_query == query) {
            Some(group) => group.rows.end += 1,
            None => self.groups.push(Group { rows: row..row + 1, context: context.clone() }),
        }
        self.last_query = query;
        self.tokens.push(token);
        self.paths.push([parent, &[Entry { block: cache.next_block(), row }]].concat());
        &self.paths[row]
    }

    pub fn tokens(&self) -> Tokens<'_> {
        self.on_gpu.as_ref().map_or(Tokens::Host(&self.tokens), |rows| Tokens::Gpu(&rows.tokens))
    }

    /// The self-attention of a decoder-only model: the prompt, and then the path.
    pub fn after_context(&self) -> Pattern {
        let mut positions = Vec::new();
        for Group { rows, context } in &self.groups {
            positions.extend(rows.clone().map(|row| context.len() + self.paths[row].len() - 1));
        }
        let (groups, paths) = (self.groups.clone(), self.paths.clone());
        Pattern { groups, positions, paths, ancestors: self.ancestors(), is_causal: true }
    }

    /// The self-attention of a decoder that has an encoder.
    pub fn path_only(&self) -> Pattern {
        let alone = |group: &Group| Group { rows: group.rows.clone(), context: Context::default() };
        let (groups, paths) = (self.groups.iter().map(alone).collect(), self.paths.clone());
        let (positions, ancestors) = (self.depths(), self.ancestors());
        Pattern { groups, positions, paths, ancestors, is_causal: true }
    }

    /// Its cross-attention.
    pub fn context_only(&self) -> Pattern {
        Pattern { groups: self.groups.clone(), positions: self.depths(), ..Pattern::default() }
    }

    fn ancestors(&self) -> Option<Ancestors> {
        self.on_gpu.as_ref().map(|rows| rows.ancestors.clone())
    }

    fn depths(&self) -> Vec<usize> {
        self.paths.iter().map(|path| path.len() - 1).collect()
    }
}

impl CheckpointState {
    /// For a decoder-only model. `first` is the output for each prompt's last token.
    pub(super) fn after_prompts(cache: Cache, contexts: Vec<Context>, first: Tensor<2>) -> Self {
        let (live, paths) = (Vec::from_iter(0..contexts.len()), vec![Vec::new(); contexts.len()]);
        let (tree, ancestors, first_path_block) = (Vec::new(), Vec::new(), cache.next_block());
        Self { cache, contexts, first, live, paths, tree, first_path_block, ancestors }
    }

    /// For a model with an encoder, whose output is in `cache`. It runs the decoder on its start token.
    pub(crate) fn after_encoder(
        model: &impl Transformer,
        mut cache: Cache,
        contexts: Vec<Context>,
        start_token: u32,
    ) -> Self {
        let mut rows = Rows::default();
        for (query, context) in contexts.iter().enumerate() {
            rows.push(&cache, query, context, &[], start_token);
        }
        let first_path_block = cache.next_block();
        let first = model.decode(&rows, &mut cache);
        Self { paths: rows.paths, first_path_block, ..Self::after_prompts(cache, contexts, first) }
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
        device_thread::run(&model.output_layer().weight.device(), || {
            Ok(model.read_prompts(&prompts))
        })
    }

    /// [`Model::logits`](crate::Model::logits)
    pub(crate) fn logits(
        &mut self,
        model: &dyn Transformer,
        tokenizer: &Tokenizer,
        step: &Step,
    ) -> Result<Tensor<2>, ModelError> {
        if step.level() == 0 {
            check_index(model, tokenizer, step.index())?;
        }
        self.step_logits(model, step)
    }

    /// The same for an index that suits the model.
    pub(crate) fn step_logits(
        &mut self,
        model: &dyn Transformer,
        step: &Step,
    ) -> Result<Tensor<2>, ModelError> {
        let (output, device) = (model.output_layer(), self.first.device());
        if is_gpu(&device) && device == *step.index().device() {
            return device_thread::run(&device, || {
                let hidden = match step.level() {
                    0 => self.first.clone(),
                    _ => self.advance_on_gpu(model, step.tokens(), step.parents()),
                };
                Ok(without_padding(output.forward(hidden), step.rows()))
            });
        }
        let beams = step.to_host()?;
        let nodes = beams.nodes();
        let live: Vec<_> = (0..nodes.len()).filter(|&row| nodes[row] >= 0).collect();
        // The search refuses logits from a GPU that the index is not on.
        if live.is_empty() || is_gpu(&device) {
            return Ok(zeros([nodes.len(), output.outputs()], &device));
        }
        let hidden = match step.level() {
            0 => self.first.clone().select(0, indices(live.iter().copied(), &device)),
            _ => self.advance(model, &beams, step.beams(), &live)?,
        };
        let parents = live.iter().map(|&row| (step.level(), nodes[row] as u32));
        let tokens = few_tokens(step.index(), step.scoring(), parents, output);
        Ok(spread(logits_of(output, tokens, hidden), 0, &live, nodes.len()))
    }

    /// Runs the decoder on the `live` rows of `beams`, of which each query has `per_query`.
    fn advance(
        &mut self,
        model: &dyn Transformer,
        beams: &HostStep,
        per_query: usize,
        live: &[usize],
    ) -> Result<Tensor<2>, ModelError> {
        let (tokens, parents) = (beams.tokens(), beams.parents());
        let mut rows = Rows::default();
        for &beam in live {
            let parent = self.live.binary_search(&(parents[beam] as usize));
            let parent = parent.or(Err("a live beam does not continue one of the step before"))?;
            let (query, token) = (beam / per_query, tokens[beam]);
            rows.push(&self.cache, query, &self.contexts[query], &self.paths[parent], token);
        }
        let hidden = model.decode(&rows, &mut self.cache);
        (self.live, self.paths) = (live.to_vec(), rows.paths);
        Ok(hidden)
    }
}

pub(super) fn check_index(
    model: &dyn Transformer,
    tokenizer: &Tokenizer,
    index: &DeviceIndex,
) -> Result<(), CheckpointError> {
    // An index of bare token numbers is the caller's own business.
    match tokenizer.check(index.index()) {
        Ok(()) | Err(TextError::NoTokenizer) => model.limits().check_id_length(index.index()),
        Err(error) => Err(error.into()),
    }
}

/// The tokens whose logits the search will read after `parents`, each a level and a node, if they are
/// few enough that gathering their weights beats the whole output layer. They are in order.
pub(super) fn few_tokens(
    index: &DeviceIndex,
    scoring: Scoring,
    parents: impl Iterator<Item = (usize, u32)>,
    output: &Linear,
) -> Option<Vec<usize>> {
    // On a GPU the whole layer is one matmul of a shape that it knows.
    if scoring != Scoring::Allowed || is_gpu(&output.weight.device()) {
        return None;
    }
    let vocab = output.outputs();
    let (trie, mut wanted) = (index.index().transitions(), vec![false; vocab]);
    for (level, node) in parents.filter(|&(_, node)| trie.degree(node) > 1) {
        for (code, _) in trie.children(node) {
            *wanted.get_mut(index.map(level).token(code) as usize)? = true;
        }
    }
    let tokens: Vec<_> = (0..vocab).filter(|&token| wanted[token]).collect();
    // Packed weights are gathered one by one.
    let most = if output.weight.is_packed() { vocab / 8 } else { vocab / 2 };
    (tokens.len() <= most).then_some(tokens)
}

/// The logits of `hidden`. With `tokens`, the other columns are zero.
pub(super) fn logits_of(
    output: &Linear,
    tokens: Option<Vec<usize>>,
    hidden: Tensor<2>,
) -> Tensor<2> {
    let vocab = output.outputs();
    match tokens {
        Some(tokens) if tokens.is_empty() => zeros([hidden.dims()[0], vocab], &hidden.device()),
        Some(tokens) => spread(output.select(&tokens).forward(hidden), 1, &tokens, vocab),
        None => output.forward(hidden),
    }
}

/// Makes dimension `dim` as long as `size`, with `values` at the sorted places `at`, and zeros.
fn spread(values: Tensor<2>, dim: usize, at: &[usize], size: usize) -> Tensor<2> {
    if at.len() == size {
        return values;
    }
    let (mut shape, device) = (values.dims(), values.device());
    shape[dim] = size;
    let at = indices(at.iter().copied(), &device);
    zeros(shape, &device).select_assign(dim, at, values, IndexingUpdateOp::Add)
}
