//! One search's tokens in the cache: its prompts, and a tree of prefixes after each.

use std::sync::Arc;

use super::{
    cache::Slots,
    calls::{Calls, Computed},
    engine::Engine,
    program::Part,
};
use crate::{
    Error,
    kernel::cube::transformer::{NONE, Row},
    models::transformer::{cache::Cache, prefix_cache::Prompt},
};

/// A prefix to compute.
#[derive(Clone, Copy)]
pub(super) struct NewPrefix {
    pub query: usize,
    /// The number of the prefix that it continues. The empty prefix has none, and reads the prompt.
    pub parent: Option<usize>,
    pub token: u32,
    /// Its row of logits, if it gets one.
    pub output: Option<usize>,
}

/// The end of a prefix's path.
#[derive(Clone, Copy)]
struct Node {
    slot: u32,
    depth: u32,
}

/// Where a decoder-only model's paths begin.
const AFTER_PROMPT: Node = Node { slot: NONE, depth: 0 };

pub(super) struct Tree {
    prompts: Vec<Prompt>,
    /// The slots of each query's prompt, once it has been read.
    contexts: Vec<Vec<u32>>,
    /// One for each prefix so far.
    nodes: Vec<Node>,
    held: Vec<Arc<Slots>>,
}

impl Tree {
    pub fn new(prompts: Vec<Prompt>) -> Self {
        let contexts = vec![Vec::new(); prompts.len()];
        Self { prompts, contexts, nodes: Vec::new(), held: Vec::new() }
    }

    /// The prefixes so far. They are numbered from 0, in the order in which they were planned.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Whether its tokens are in this engine's cache, and not in one that a fault has ended.
    pub fn is_in(&self, engine: &Engine) -> bool {
        self.held.first().is_none_or(|slots| engine.owns(slots))
    }

    /// Adds the calls for `prefixes`, of which the engine has a row of logits for each. Every one comes
    /// after its parent.
    pub fn plan(
        &mut self,
        engine: &mut Engine,
        calls: &mut Calls,
        prefixes: &[NewPrefix],
    ) -> Result<(), Error> {
        let roots =
            Vec::from_iter(prefixes.iter().filter(|prefix| prefix.parent.is_none()).copied());
        let start_token = engine.model.network.encoder.as_ref().map(|encoder| encoder.start_token);
        match start_token {
            _ if roots.is_empty() => {}
            Some(_) => self.encode(engine, calls, &roots)?,
            None => self.prefill(engine, calls, &roots)?,
        }

        // Without an encoder, a prompt's last token stands for the empty prefix.
        let count = prefixes.len() - if start_token.is_some() { 0 } else { roots.len() };
        let (slots, mut rows) = (self.hold(engine, count)?, Vec::with_capacity(count));
        for prefix in prefixes {
            let (parent, token) = match (prefix.parent, start_token) {
                (Some(parent), _) => (self.nodes[parent], prefix.token),
                (None, Some(token)) => (AFTER_PROMPT, token),
                (None, None) => {
                    self.nodes.push(AFTER_PROMPT);
                    continue;
                }
            };
            let (context, slot) = (&self.contexts[prefix.query], slots.numbers[rows.len()]);
            let visible = context.len() as u32;
            rows.push(Row {
                token,
                position: parent.depth + if start_token.is_some() { 0 } else { visible },
                slot,
                parent: parent.slot,
                depth: parent.depth + 1,
                context_at: calls.context(prefix.query, context),
                visible,
                output: output_of(prefix),
            });
            self.nodes.push(Node { slot, depth: parent.depth + 1 });
        }
        if !rows.is_empty() {
            calls.push(Part::Decoder, &rows);
        }
        Ok(())
    }

    /// Packs whole prompts into calls of the encoder.
    fn encode(
        &mut self,
        engine: &mut Engine,
        calls: &mut Calls,
        roots: &[NewPrefix],
    ) -> Result<(), Error> {
        let mut rows = Vec::new();
        for &NewPrefix { query, .. } in roots {
            let length = self.prompts[query].tokens.len();
            if rows.len() + length > engine.model.sizes.rows {
                calls.push(Part::Encoder, &std::mem::take(&mut rows));
            }
            self.contexts[query] = self.hold(engine, length)?.numbers.clone();
            rows.extend(
                (0..length).map(|position| self.prompt_row(calls, query, position, length)),
            );
        }
        calls.push(Part::Encoder, &rows);
        Ok(())
    }

    /// Computes the tokens of the prompts that neither the prefix cache nor another of them has.
    fn prefill(
        &mut self,
        engine: &mut Engine,
        calls: &mut Calls,
        roots: &[NewPrefix],
    ) -> Result<(), Error> {
        let queries = Vec::from_iter(roots.iter().map(|root| root.query));
        let prompts = Vec::from_iter(queries.iter().map(|&query| self.prompts[query].clone()));
        let mut cache = Cache::default();
        let (pieces, contexts) = engine.prefill.plan(&prompts, &mut cache);
        for call in &pieces {
            cache.push(engine.take_slots(call.tokens.len())?);
        }
        self.held.extend((0..cache.next_block()).map(|block| cache.block(block).clone()));
        for (&query, context) in queries.iter().zip(&contexts) {
            self.contexts[query] =
                context.entries().map(|it| cache.block(it.block).numbers[it.row]).collect();
        }

        // The prompts follow each other through the calls, and each one's last token is computed.
        let mut current = 0;
        for call in &pieces {
            let mut rows = Vec::with_capacity(call.tokens.len());
            for &position in &call.pattern.positions {
                let root = &roots[current];
                let mut row = self.prompt_row(calls, root.query, position, position + 1);
                if position + 1 == self.prompts[root.query].tokens.len() {
                    row.output = output_of(root);
                    current += 1;
                }
                rows.push(row);
            }
            calls.push(Part::Decoder, &rows);
        }
        calls.computed = Some(Computed { prompts, contexts, cache });
        Ok(())
    }

    /// The row of a prompt's token, which sees so many of the prompt's.
    fn prompt_row(&self, calls: &mut Calls, query: usize, position: usize, visible: usize) -> Row {
        Row {
            token: self.prompts[query].tokens[position],
            position: position as u32,
            slot: self.contexts[query][position],
            parent: NONE,
            depth: 0,
            context_at: calls.context(query, &self.contexts[query]),
            visible: visible as u32,
            output: NONE,
        }
    }

    /// Slots that stay this search's until it ends.
    fn hold(&mut self, engine: &mut Engine, count: usize) -> Result<Arc<Slots>, Error> {
        let slots = Arc::new(engine.take_slots(count)?);
        self.held.push(slots.clone());
        Ok(slots)
    }
}

fn output_of(prefix: &NewPrefix) -> u32 {
    prefix.output.map_or(NONE, |output| output as u32)
}
