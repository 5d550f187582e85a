//! A network on tensors in a search: a row for each live beam or prefix, and logits for the tokens
//! that are read.

use std::{marker::PhantomData, sync::Arc};

use burn::tensor::{IndexingUpdateOp, Tensor};

use super::{
    Operations,
    attention::Layers,
    forward::{self, Call},
    memory::{self, MOST_PROMPT_ROWS, bytes_per_token},
};
use crate::{
    DeviceIndex,
    models::{
        tensors::{indices, take_rows, zeros},
        transformer::{
            Network,
            cache::{Cache, Context, Entry},
            layers::Linear,
            pattern::TreeRows,
            prefill::Prefill,
            prefix_cache::Prompt,
            runner::{BatchLimits, Decoding, Runner},
        },
    },
    retrieve::Load,
    search::{
        Children, Expansion, HostStep, ModelError, Prefix, Scoring, Step,
        watch::{Stopped, Watchers},
    },
};

/// The prefix cache keeps whole blocks, so a large model gets calls over prompts of fewer rows.
const BLOCK_BYTES: usize = 64 << 20;
/// With fewer, such a call would wait for its weights to arrive from memory.
const FEWEST_PROMPT_ROWS: usize = 64;
/// The output layer is at full speed by then, and more rows of logits only take more memory, and
/// keep other searches waiting for longer.
const ROWS_OF_LOGITS: usize = 128;

/// A search's last calls have few rows and wait for the weights, so more queries share them if their
/// rows take no more than this in the cache.
const CALL_BYTES: usize = 12 << 20;
/// A narrower beam does not bring more queries into a search, as their prompts take memory too.
const NARROWEST_BEAM: usize = 8;

pub(crate) struct TensorRunner<O> {
    network: Arc<Network>,
    prefill: Prefill<Layers>,
    operations: PhantomData<O>,
}

impl<O> TensorRunner<O> {
    pub fn new(network: Arc<Network>) -> Self {
        let rows = BLOCK_BYTES / bytes_per_token(&network);
        let prefill = Prefill::new(rows.clamp(FEWEST_PROMPT_ROWS, MOST_PROMPT_ROWS));
        Self { network, prefill, operations: PhantomData }
    }
}

impl<O: Operations> Runner for TensorRunner<O> {
    fn start(self: Arc<Self>, prompts: Vec<Prompt>, cache_bytes: usize) -> Box<dyn Decoding> {
        Box::new(Search {
            runner: self,
            cache: Cache::default(),
            contexts: Vec::new(),
            first: None,
            live: Vec::from_iter(0..prompts.len()),
            paths: vec![Vec::new(); prompts.len()],
            tree: Vec::new(),
            prompts,
            cache_bytes,
        })
    }

    fn prefers_tree(&self, index: &DeviceIndex) -> bool {
        O::fuses_output(&self.network.output, index)
    }

    fn batch_limits(&self) -> BatchLimits {
        let rows = (CALL_BYTES / bytes_per_token(&self.network)).clamp(256, 512);
        BatchLimits { rows, queries: rows / NARROWEST_BEAM }
    }

    fn search_bytes(&self, lengths: &[usize], load: Load, levels: usize) -> usize {
        memory::search_bytes::<O>(&self.network, lengths, load, levels)
    }
}

/// Runs the decoder on `rows`, and adds their keys and values to `cache` as one block.
fn decode<O: Operations>(
    network: &Network,
    rows: &TreeRows,
    cache: &mut Cache<Layers>,
    watchers: &Watchers,
) -> Result<Tensor<2>, Stopped> {
    let (pattern, cross) = match network.encoder {
        Some(_) => (rows.path_only(), Some(rows.context_only())),
        None => (rows.after_context(), None),
    };
    let call = Call {
        tokens: &rows.tokens,
        pattern: &pattern,
        cross_pattern: cross.as_ref(),
        wanted: None,
        watchers,
    };
    let outputs = forward::decode::<O>(&network.decoder, &call, cache)?;
    Ok(outputs.expect("every row is wanted"))
}

struct Search<O> {
    runner: Arc<TensorRunner<O>>,
    prompts: Vec<Prompt>,
    /// The bound on the prefix cache.
    cache_bytes: usize,
    cache: Cache<Layers>,
    /// Each query's prompt, or its encoder's output: one copy, which all its beams read.
    contexts: Vec<Context>,
    /// `[queries, width]`: what the output layer takes at level 0, once the prompts have been read.
    first: Option<Tensor<2>>,
    /// The rows of the last step that were live, in order.
    live: Vec<usize>,
    /// The entries of the tokens of each of those. Reordering beams changes only this table.
    paths: Vec<Vec<Entry>>,
    /// The entries of the tokens of every prefix so far, in a search that takes the model as a
    /// tree.
    tree: Vec<Vec<Entry>>,
}

impl<O: Operations> Decoding for Search<O> {
    fn logits(&mut self, step: &Step) -> Result<Tensor<2>, ModelError> {
        let first = self.read_prompts(&Watchers::default())?;
        let (network, device) = (self.runner.network.clone(), first.device());
        let beams = step.to_host()?;
        let nodes = beams.nodes();
        let live: Vec<_> = (0..nodes.len()).filter(|&row| nodes[row] >= 0).collect();
        if live.is_empty() {
            return Ok(zeros([nodes.len(), network.output.outputs()], &device));
        }
        let hidden = match step.level() {
            0 => take_rows(first, live.iter().copied()),
            _ => self.advance(&beams, step.beams(), &live)?,
        };
        let parents = live.iter().map(|&row| (step.level(), nodes[row] as u32));
        let tokens = few_tokens::<O>(step.index(), step.scoring(), parents, &network.output);
        Ok(spread(logits_of::<O>(&network.output, tokens, hidden), 0, &live, nodes.len()))
    }

    fn expand(&mut self, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        let first = self.read_prompts(&call.watchers)?;
        // The outputs are those that came with the prompts, and then this call's.
        let (mut rows, mut scored_outputs) = (TreeRows::new(self.cache.next_block()), Vec::new());
        for &Prefix { query, parent, token, is_scored, .. } in call.prefixes() {
            let (output, path) = match parent {
                None => (query, &self.paths[query][..]),
                Some(parent) => {
                    let output = first.dims()[0] + rows.tokens.len();
                    (output, rows.push(query, &self.contexts[query], &self.tree[parent], token))
                }
            };
            self.tree.push(path.to_vec());
            scored_outputs.extend(is_scored.then_some(output));
        }
        let (network, mut outputs) = (&self.runner.network, first);
        if !rows.tokens.is_empty() {
            let computed = decode::<O>(network, &rows, &mut self.cache, &call.watchers)?;
            outputs = Tensor::cat(vec![outputs, computed], 0);
        }

        let (layer, scored) = (&network.output, Vec::from_iter(call.scored().copied()));
        let mut children = Vec::with_capacity(scored.len());
        for (prefixes, at) in
            scored.chunks(ROWS_OF_LOGITS).zip(scored_outputs.chunks(ROWS_OF_LOGITS))
        {
            call.watchers.pause()?;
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
    /// Gives [`first`](Self::first). The search's first call computes it, so that a long prompt can be
    /// paused and stopped too.
    fn read_prompts(&mut self, watchers: &Watchers) -> Result<Tensor<2>, Stopped> {
        if let Some(first) = &self.first {
            return Ok(first.clone());
        }
        let TensorRunner { network, prefill, .. } = &*self.runner;
        let first = if let Some(encoder) = &network.encoder {
            let prompts = Vec::from_iter(self.prompts.iter().map(|prompt| &prompt.tokens[..]));
            (self.cache, self.contexts) =
                forward::encode::<O>(&encoder.stack, &network.decoder, &prompts, watchers)?;
            let mut rows = TreeRows::new(self.cache.next_block());
            for (query, context) in self.contexts.iter().enumerate() {
                rows.push(query, context, &[], encoder.start_token);
            }
            let first = decode::<O>(network, &rows, &mut self.cache, watchers)?;
            self.paths = rows.paths;
            first
        } else {
            let (calls, mut outputs);
            ((calls, self.contexts), outputs) =
                (prefill.plan(&self.prompts, &mut self.cache), vec![]);
            for call in &calls {
                let (tokens, pattern, wanted) =
                    (&call.tokens, &call.pattern, Some(&call.last_rows[..]));
                let call = Call { tokens, pattern, cross_pattern: None, wanted, watchers };
                outputs.extend(forward::decode::<O>(&network.decoder, &call, &mut self.cache)?);
            }
            prefill.keep(&self.prompts, &self.contexts, &self.cache, self.cache_bytes);
            Tensor::cat(outputs, 0)
        };
        Ok(self.first.insert(first).clone())
    }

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
        let hidden =
            decode::<O>(&self.runner.network, &rows, &mut self.cache, &Watchers::default())?;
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
    let few = Linear::output(weight, output.bias.clone().map(of_bias));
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
