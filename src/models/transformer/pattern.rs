//! Which entries of the cache each row of a model call attends to.

use std::ops::Range;

use super::cache::{Context, Entry, Span};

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

/// The tokens of one call of the decoder, each a node of its query's tree.
#[derive(Default)]
pub(crate) struct TreeRows {
    pub tokens: Vec<u32>,
    /// Each row's ancestors, and then its own entry.
    pub paths: Vec<Vec<Entry>>,
    /// The rows of each query, with its context.
    groups: Vec<Group>,
    last_query: usize,
    block: usize,
}

impl TreeRows {
    /// For the call that will add `block` to the cache.
    pub fn new(block: usize) -> Self {
        Self { block, ..Self::default() }
    }

    /// Adds a row that continues `parent`, and gives its path. A query's rows must be added together.
    pub fn push(
        &mut self,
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
        self.paths.push([parent, &[Entry { block: self.block, row }]].concat());
        &self.paths[row]
    }

    /// The self-attention of a decoder-only model: the prompt, and then the path.
    pub fn after_context(&self) -> Pattern {
        let mut positions = Vec::new();
        for Group { rows, context } in &self.groups {
            positions.extend(rows.clone().map(|row| context.len() + self.paths[row].len() - 1));
        }
        Pattern {
            groups: self.groups.clone(),
            positions,
            paths: self.paths.clone(),
            is_causal: true,
        }
    }

    /// The self-attention of a decoder that has an encoder.
    pub fn path_only(&self) -> Pattern {
        let alone = |group: &Group| Group { rows: group.rows.clone(), context: Context::default() };
        let (groups, paths) = (self.groups.iter().map(alone).collect(), self.paths.clone());
        Pattern { groups, positions: self.depths(), paths, is_causal: true }
    }

    /// The cross-attention of a decoder that has an encoder.
    pub fn context_only(&self) -> Pattern {
        Pattern { groups: self.groups.clone(), positions: self.depths(), ..Pattern::default() }
    }

    fn depths(&self) -> Vec<usize> {
        self.paths.iter().map(|path| path.len() - 1).collect()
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

    /// The numbers that a token has in one layer of the cache.
    pub fn entry_width(&self) -> usize {
        2 * self.key_values * self.dim
    }
}

/// A learned term in each score, by the head and by the distance from the query to the key.
pub(crate) struct PositionBias {
    /// `[buckets, heads]`
    pub table: burn::tensor::Tensor<2>,
    /// The bucket of each `key - query`. The middle one is that of 0, and those at the ends serve
    /// every greater distance too.
    pub buckets: Vec<u32>,
}

impl PositionBias {
    #[inline(always)]
    pub fn bucket(&self, query: usize, key: usize) -> usize {
        let at = (self.buckets.len() / 2 + key).saturating_sub(query);
        self.buckets[at.min(self.buckets.len() - 1)] as usize
    }
}
