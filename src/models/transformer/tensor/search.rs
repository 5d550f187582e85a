//! A network on tensors in a search: a row for each live beam or prefix, and logits for the tokens
//! that are read.

use std::{marker::PhantomData, sync::Arc};

use burn::tensor::{IndexingUpdateOp, Tensor};

use super::{
    Operations,
    attention::Layers,
    forward::{self, Call},
};
use crate::{
    DeviceIndex,
    models::{
        dropout::Dropout,
        tensors::{indices, take_rows, zeros},
        transformer::{
            Network,
            cache::{Cache, Context, Entry},
            layers::Linear,
            pattern::TreeRows,
            prefill::Prefill,
            runner::{BatchLimits, Decoding, Runner},
        },
    },
    search::{Children, Expansion, HostStep, ModelError, Prefix, Scoring, Step},
};

/// The bound on the prefix cache.
const KEPT_BYTES: usize = 256 << 20;
/// The rows of a call over prompts. More would take more memory, and be no faster. With fewer, a
/// call would wait for its weights to arrive from memory.
const MOST_PROMPT_ROWS: usize = 512;
const FEWEST_PROMPT_ROWS: usize = 64;
/// The output layer is at full speed by then, and more rows of logits only take more memory.
const ROWS_OF_LOGITS: usize = 256;

/// A search's last calls have few rows and wait for the weights, so more queries share them if their
/// rows take no more than this in the cache.
const CALL_BYTES: usize = 12 << 20;
/// A narrower beam does not bring more queries into a search, as their prompts take memory too.
const NARROWEST_BEAM: usize = 8;
/// What the prompts of one search may take in the cache, were each as long as it may be.
const MAX_PROMPT_BYTES: usize = 4 << 30;
/// What the prefixes of one exact search may take there, were each query to spend its budget.
const MAX_TREE_BYTES: usize = 4 << 30;

pub(crate) struct TensorRunner<O> {
    network: Arc<Network>,
    prefill: Prefill<Layers>,
    operations: PhantomData<O>,
}

impl<O> TensorRunner<O> {
    pub fn new(network: Arc<Network>) -> Self {
        // Blocks are kept whole, so a large model gets small ones.
        let rows = KEPT_BYTES / 4 / bytes_per_token(&network);
        let prefill = Prefill::new(rows.clamp(FEWEST_PROMPT_ROWS, MOST_PROMPT_ROWS), KEPT_BYTES);
        Self { network, prefill, operations: PhantomData }
    }
}

fn bytes_per_token(network: &Network) -> usize {
    network.decoder.layers.len() * network.decoder.heads.entry_width() * size_of::<f32>()
}

impl<O: Operations> Runner for TensorRunner<O> {
    fn start(self: Arc<Self>, prompts: &[&[u32]]) -> Box<dyn Decoding> {
        let (network, dropout) = (&self.network, &mut Dropout::none());
        let (mut cache, mut paths) = (Cache::default(), vec![Vec::new(); prompts.len()]);
        let (contexts, first);
        if let Some(encoder) = &network.encoder {
            (cache, contexts) =
                forward::encode::<O>(&encoder.stack, &network.decoder, prompts, dropout);
            let mut rows = TreeRows::new(cache.next_block());
            for (query, context) in contexts.iter().enumerate() {
                rows.push(query, context, &[], encoder.start_token);
            }
            first = decode::<O>(network, &rows, &mut cache);
            paths = rows.paths;
        } else {
            let (calls, mut outputs);
            ((calls, contexts), outputs) = (self.prefill.plan(prompts, &mut cache), Vec::new());
            for call in &calls {
                let (tokens, pattern, wanted) =
                    (&call.tokens, &call.pattern, Some(&call.last_rows[..]));
                let call = Call { tokens, pattern, cross_pattern: None, wanted };
                outputs.extend(forward::decode::<O>(&network.decoder, &call, &mut cache, dropout));
            }
            self.prefill.keep(prompts, &contexts, &cache);
            first = Tensor::cat(outputs, 0);
        }
        let (live, tree) = (Vec::from_iter(0..prompts.len()), Vec::new());
        Box::new(Search { runner: self, cache, contexts, first, live, paths, tree })
    }

    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        O::fuses_output(&self.network.output, index)
    }

    fn batch_limits(&self, max_tokens: usize) -> BatchLimits {
        let bytes = bytes_per_token(&self.network);
        let rows = (CALL_BYTES / bytes).clamp(256, 512);
        let queries = (MAX_PROMPT_BYTES / bytes / max_tokens).clamp(1, rows / NARROWEST_BEAM);
        BatchLimits { rows, queries, tree_rows: MAX_TREE_BYTES / bytes }
    }
}

/// Runs the decoder on `rows`, and adds their keys and values to `cache` as one block.
fn decode<O: Operations>(
    network: &Network,
    rows: &TreeRows,
    cache: &mut Cache<Layers>,
) -> Tensor<2> {
    let (pattern, cross) = match network.encoder {
        Some(_) => (rows.path_only(), Some(rows.context_only())),
        None => (rows.after_context(), None),
    };
    let call = Call {
        tokens: &rows.tokens,
        pattern: &pattern,
        cross_pattern: cross.as_ref(),
        wanted: None,
    };
    forward::decode::<O>(&network.decoder, &call, cache, &mut Dropout::none())
        .expect("every row is wanted")
}

struct Search<O> {
    runner: Arc<TensorRunner<O>>,
    cache: Cache<Layers>,
    /// Each query's prompt, or its encoder's output: one copy, which all its beams read.
    contexts: Vec<Context>,
    /// `[queries, width]`: what the output layer takes at level 0.
    first: Tensor<2>,
    /// The rows of the last step that were live, in order.
    live: Vec<usize>,
    /// The entries of the tokens of each of those. Reordering beams changes only this table.
    paths: Vec<Vec<Entry>>,
    /// Likewise for every prefix so far, in a search that takes the model as a tree.
    tree: Vec<Vec<Entry>>,
}

impl<O: Operations> Decoding for Search<O> {
    fn logits(&mut self, step: &Step) -> Result<Tensor<2>, ModelError> {
        let (network, device) = (self.runner.network.clone(), self.first.device());
        let beams = step.to_host()?;
        let nodes = beams.nodes();
        let live: Vec<_> = (0..nodes.len()).filter(|&row| nodes[row] >= 0).collect();
        if live.is_empty() {
            return Ok(zeros([nodes.len(), network.output.outputs()], &device));
        }
        let hidden = match step.level() {
            0 => take_rows(self.first.clone(), live.iter().copied()),
            _ => self.advance(&beams, step.beams(), &live)?,
        };
        let parents = live.iter().map(|&row| (step.level(), nodes[row] as u32));
        let tokens = few_tokens::<O>(step.index(), step.scoring(), parents, &network.output);
        Ok(spread(logits_of::<O>(&network.output, tokens, hidden), 0, &live, nodes.len()))
    }

    fn expand(&mut self, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        // The outputs are those that came with the prompts, and then this call's.
        let (mut rows, mut scored_outputs) = (TreeRows::new(self.cache.next_block()), Vec::new());
        for &Prefix { query, parent, token, is_scored, .. } in call.prefixes() {
            let (output, path) = match parent {
                None => (query, &self.paths[query][..]),
                Some(parent) => {
                    let output = self.first.dims()[0] + rows.tokens.len();
                    (output, rows.push(query, &self.contexts[query], &self.tree[parent], token))
                }
            };
            self.tree.push(path.to_vec());
            scored_outputs.extend(is_scored.then_some(output));
        }
        let (network, mut outputs) = (&self.runner.network, self.first.clone());
        if !rows.tokens.is_empty() {
            outputs = Tensor::cat(vec![outputs, decode::<O>(network, &rows, &mut self.cache)], 0);
        }

        let (layer, scored) = (&network.output, Vec::from_iter(call.scored().copied()));
        let mut children = Vec::with_capacity(scored.len());
        for (prefixes, at) in
            scored.chunks(ROWS_OF_LOGITS).zip(scored_outputs.chunks(ROWS_OF_LOGITS))
        {
            let hidden = take_rows(outputs.clone(), at.iter().copied());
            if let Some(fused) = O::children(layer, &hidden, call, prefixes) {
                children.extend(fused);
                continue;
            }
            let parents = prefixes.iter().map(|prefix| (prefix.length, prefix.node));
            let tokens = few_tokens::<O>(call.index(), call.scoring(), parents, layer);
            children.extend(call.normalize(prefixes, logits_of::<O>(layer, tokens, hidden))?);
        }
        Ok(children)
    }
}

impl<O: Operations> Search<O> {
    /// Runs the decoder on the `live` rows of `beams`, of which each query has `per_query`.
    fn advance(
        &mut self,
        beams: &HostStep,
        per_query: usize,
        live: &[usize],
    ) -> Result<Tensor<2>, ModelError> {
        let (tokens, parents) = (beams.tokens(), beams.parents());
        let mut rows = TreeRows::new(self.cache.next_block());
        for &beam in live {
            let parent = self.live.binary_search(&(parents[beam] as usize));
            let parent = parent.or(Err("a live beam does not continue one of the step before"))?;
            let (query, token) = (beam / per_query, tokens[beam]);
            rows.push(query, &self.contexts[query], &self.paths[parent], token);
        }
        let hidden = decode::<O>(&self.runner.network, &rows, &mut self.cache);
        (self.live, self.paths) = (live.to_vec(), rows.paths);
        Ok(hidden)
    }
}

/// The tokens whose logits the search will read after `parents`, each a level and a node, if they are
/// few enough that gathering their weights beats the whole output layer. They are in order.
fn few_tokens<O: Operations>(
    index: &DeviceIndex,
    scoring: Scoring,
    parents: impl Iterator<Item = (usize, u32)>,
    output: &Linear,
) -> Option<Vec<usize>> {
    if scoring != Scoring::Allowed {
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
    (tokens.len() <= vocab / O::GATHERED_ONE_IN).then_some(tokens)
}

/// The logits of `hidden`. With `tokens`, the other columns are zero.
fn logits_of<O: Operations>(
    output: &Linear,
    tokens: Option<Vec<usize>>,
    hidden: Tensor<2>,
) -> Tensor<2> {
    let Some(tokens) = tokens else {
        let [logits] = O::linears([output], hidden.into());
        return logits;
    };
    if tokens.is_empty() {
        return zeros([hidden.dims()[0], output.outputs()], &hidden.device());
    }
    let of_bias =
        |bias: Tensor<1>| bias.select(0, indices(tokens.iter().copied(), &hidden.device()));
    let weight = output.weight.select(&Vec::from_iter(tokens.iter().map(|&token| token as u32)));
    let few = Linear { weight, bias: output.bias.clone().map(of_bias) };
    let [logits] = O::linears([&few], hidden.into());
    spread(logits, 1, &tokens, output.outputs())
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
