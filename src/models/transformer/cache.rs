//! The keys and values of every token that a search has computed.
//!
//! Each model call adds one block, with an entry for each of its rows. A block is never changed,
//! reordered or grown: beams, queries and later searches all refer to entries where they lie.

use std::{ops::Range, sync::Arc};

use burn::tensor::Tensor;

/// One layer of a block. Both are `[entries, key-value heads * head_dim]`.
#[derive(Clone, Debug)]
pub(crate) struct KeyValues {
    pub keys: Tensor<2>,
    pub values: Tensor<2>,
}

#[derive(Debug, Default)]
pub(crate) struct Block {
    pub layers: Vec<KeyValues>,
}

impl Block {
    pub fn bytes(&self) -> usize {
        let bytes = |x: &Tensor<2>| x.shape().num_elements() * x.dtype().size();
        self.layers.iter().map(|layer| 2 * bytes(&layer.keys)).sum()
    }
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

#[derive(Debug, Default)]
pub(crate) struct Cache {
    blocks: Vec<Arc<Block>>,
}

impl Cache {
    /// The number that the next block will get. A call's rows name their own entries by it.
    pub fn next_block(&self) -> usize {
        self.blocks.len()
    }

    pub fn block(&self, number: usize) -> &Arc<Block> {
        &self.blocks[number]
    }

    pub fn push(&mut self, block: Block) {
        self.blocks.push(Arc::new(block));
    }

    /// The number here of a block that an earlier search computed.
    pub fn share(&mut self, block: &Arc<Block>) -> usize {
        self.blocks.iter().position(|own| Arc::ptr_eq(own, block)).unwrap_or_else(|| {
            self.blocks.push(block.clone());
            self.blocks.len() - 1
        })
    }
}
