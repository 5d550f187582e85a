//! The keys and values of every token that a search has computed.
//!
//! Each model call adds one block, with an entry for each of its rows. A block is never changed,
//! reordered or grown: beams, queries and later searches all refer to entries where they lie.

use std::{ops::Range, sync::Arc};

/// A model call's keys and values, in the form that its runner has them.
pub(crate) trait Block {
    fn bytes(&self) -> usize;
}

/// Where one token's keys and values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    pub block: usize,
    pub row: usize,
}

/// The entries of consecutive tokens.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub block: usize,
    pub rows: Range<usize>,
}

/// The entries of a sequence from its first token on, such as a prompt.
#[derive(Clone, Debug, Default)]
pub(crate) struct Context {
    pub spans: Vec<Span>,
}

impl Context {
    pub fn len(&self) -> usize {
        self.spans.iter().map(|span| span.rows.len()).sum()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let entries = |&Span { block, ref rows }| rows.clone().map(move |row| Entry { block, row });
        self.spans.iter().flat_map(entries)
    }

    /// The first `length` tokens.
    pub fn start(&self, mut length: usize) -> Self {
        let mut spans = Vec::new();
        for Span { block, rows } in &self.spans {
            let taken = rows.len().min(length);
            if taken > 0 {
                spans.push(Span { block: *block, rows: rows.start..rows.start + taken });
            }
            length -= taken;
        }
        Self { spans }
    }
}

pub(crate) struct Cache<B> {
    blocks: Vec<Arc<B>>,
}

impl<B> Default for Cache<B> {
    fn default() -> Self {
        Self { blocks: Vec::new() }
    }
}

impl<B> Cache<B> {
    /// The number that the next block will get. A call's rows name their own entries by it.
    pub fn next_block(&self) -> usize {
        self.blocks.len()
    }

    pub fn block(&self, number: usize) -> &Arc<B> {
        &self.blocks[number]
    }

    pub fn push(&mut self, block: B) {
        self.blocks.push(Arc::new(block));
    }

    /// The number here of a block that an earlier search computed.
    pub fn share(&mut self, block: &Arc<B>) -> usize {
        self.blocks.iter().position(|own| Arc::ptr_eq(own, block)).unwrap_or_else(|| {
            self.blocks.push(block.clone());
            self.blocks.len() - 1
        })
    }
}
