//! Which entries of the cache each row of a model call attends to.

use std::ops::Range;

use super::{
    cache::{Context, Entry, Span},
    gpu_beams::Ancestors,
};

/// A row attends to its group's context, and then to its own path. The keys' positions count up
/// from 0 through both.
#[derive(Debug, Default)]
pub(crate) struct Pattern {
    /// They hold every row once, in order.
    pub groups: Vec<Group>,
    /// Each row's position.
    pub positions: Vec<usize>,
    /// Each row's ancestors and then its own entry, or nothing if no row has a path.
    pub paths: Vec<Vec<Entry>>,
    /// Where the paths are known only to a GPU.
    pub ancestors: Option<Ancestors>,
    /// Whether a row sees the context only up to its own position.
    pub is_causal: bool,
}

/// Rows that read one context, such as the beams of a query.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub rows: Range<usize>,
    pub context: Context,
}

impl Pattern {
    /// Whole sequences, one after the other in `block`, of which each attends to itself.
    pub fn sequences(sequences: &[&[u32]], block: usize, is_causal: bool) -> Self {
        let mut pattern = Self { is_causal, ..Self::default() };
        for sequence in sequences {
            let first = pattern.positions.len();
            let rows = first..first + sequence.len();
            let context = Context { spans: vec![Span { block, rows: rows.clone() }] };
            pattern.groups.push(Group { rows, context });
            pattern.positions.extend(0..sequence.len());
        }
        pattern
    }

    pub fn contexts(&self) -> Vec<Context> {
        self.groups.iter().map(|group| group.context.clone()).collect()
    }

    pub fn path(&self, row: usize) -> &[Entry] {
        self.paths.get(row).map_or(&[], Vec::as_slice)
    }

    /// How many keys of a context of `length` the row sees.
    pub fn visible(&self, row: usize, length: usize) -> usize {
        if self.is_causal { length.min(self.positions[row] + 1) } else { length }
    }

    /// The blocks that any row reads, in order.
    pub fn blocks(&self) -> Vec<usize> {
        let spans = self.groups.iter().flat_map(|group| &group.context.spans);
        let mut blocks: Vec<_> = spans.map(|span| span.block).collect();
        blocks.extend(self.paths.iter().flatten().map(|entry| entry.block));
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }
}

/// The shape of an attention layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heads {
    pub queries: usize,
    /// It divides `queries`. Neighbouring query heads share a key-value head.
    pub key_values: usize,
    pub dim: usize,
    /// The factor on each score.
    pub scale: f32,
}

impl Heads {
    /// With the usual scale, `1 / sqrt(dim)`.
    pub fn scaled(queries: usize, key_values: usize, dim: usize) -> Self {
        Self { queries, key_values, dim, scale: (dim as f64).powf(-0.5) as f32 }
    }

    /// The query heads of each key-value head.
    pub fn sharing(&self) -> usize {
        self.queries / self.key_values
    }

    /// The bytes of one entry of the cache.
    pub fn entry_bytes(&self, layers: usize) -> usize {
        2 * layers * self.key_values * self.dim * size_of::<f32>()
    }
}

/// A learned term in each score, by the head and by the distance from the query to the key.
pub(crate) struct PositionBias {
    /// `[buckets, heads]`
    pub table: burn::tensor::Tensor<2>,
    /// The bucket of each `key - query` that occurs. The middle one is that of 0.
    pub buckets: Vec<u32>,
}

impl PositionBias {
    #[inline(always)]
    pub fn bucket(&self, query: usize, key: usize) -> usize {
        self.buckets[self.buckets.len() / 2 + key - query] as usize
    }
}
