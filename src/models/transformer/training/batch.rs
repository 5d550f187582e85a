//! From examples to the rows of a pass.

use std::{collections::BTreeMap, ops::Range};

use super::kernels::{Kernels, Result};
use crate::models::transformer::Network;

/// The target of a row that only fills a bucket.
pub(crate) const NO_TARGET: u32 = u32::MAX;

/// A prompt, and the ID that should follow it. Neither is empty, and the model has checked both.
pub(crate) struct Example {
    pub prompt: Vec<u32>,
    pub id: Vec<u32>,
}

impl Example {
    /// What a decoder-only model reads. The prompt's last token predicts the ID's first, and nothing
    /// follows the ID's last.
    pub fn input(&self) -> Vec<u32> {
        [&self.prompt, &self.id[..self.id.len() - 1]].concat()
    }
}

/// One example, or several that a decoder learns from the same tokens.
pub(super) struct Sequence {
    /// What the encoder reads, if there is one.
    pub prompt: Vec<u32>,
    /// What the decoder reads.
    pub tokens: Vec<u32>,
    pub targets: Vec<Target>,
}

#[derive(Clone, Copy)]
pub(super) struct Target {
    /// The decoder's row that should predict it.
    pub row: usize,
    pub token: u32,
}

/// Without an encoder, an example whose input begins the next one's shares its rows. No row sees a
/// later one, so the loss is the same, and a user's whole history takes one sequence.
pub(super) fn sequences(network: &Network, examples: &[Example]) -> Vec<Sequence> {
    let mut sequences = Vec::<Sequence>::new();
    for example in examples {
        let Example { prompt, id } = example;
        let (prompt, tokens) = match &network.encoder {
            Some(encoder) => {
                (prompt.clone(), [&[encoder.start_token], &id[..id.len() - 1]].concat())
            }
            None => (Vec::new(), example.input()),
        };
        let earlier =
            sequences.pop_if(|last| prompt.is_empty() && tokens.starts_with(&last.tokens));
        let mut targets = earlier.map_or_else(Vec::new, |earlier| earlier.targets);
        targets
            .extend((tokens.len() - id.len()..).zip(id).map(|(row, &token)| Target { row, token }));
        sequences.push(Sequence { prompt, tokens, targets });
    }
    sequences
}

/// Sequences one after the other, and then the rows that fill their bucket. Those attend to nothing
/// and predict nothing, so their gradients are zero.
pub(super) struct Packed {
    pub rows: usize,
    pub tokens: Vec<u32>,
    pub positions: Vec<u32>,
    /// The rows of each sequence.
    pub ranges: Vec<Range<usize>>,
}

impl Packed {
    pub fn new<'a>(kernels: &impl Kernels, sequences: impl Iterator<Item = &'a Vec<u32>>) -> Self {
        let (mut tokens, mut positions, mut ranges) = (Vec::new(), Vec::new(), Vec::new());
        for sequence in sequences {
            ranges.push(tokens.len()..tokens.len() + sequence.len());
            tokens.extend(sequence);
            positions.extend(0..sequence.len() as u32);
        }
        Self { rows: kernels.bucket(tokens.len()), tokens, positions, ranges }
    }
}

/// Lists of one buffer's rows, each of which is added to a row of another.
pub(crate) struct RowLists<K: Kernels> {
    pub count: usize,
    /// Each list's target in ascending order, then where each list starts in these words and the
    /// last ends, and then the lists.
    pub words: K::Words,
}

impl<K: Kernels> RowLists<K> {
    /// Each of `pairs` is a row of the source, and the row that it is added to.
    pub(super) fn new(kernels: &K, pairs: impl Iterator<Item = (usize, usize)>) -> Result<Self> {
        let mut lists = BTreeMap::<u32, Vec<u32>>::new();
        for (source, target) in pairs {
            lists.entry(target as u32).or_default().push(source as u32);
        }
        let mut words: Vec<_> = lists.keys().copied().collect();
        let mut start = 2 * lists.len() + 1;
        for list in lists.values() {
            words.push(start as u32);
            start += list.len();
        }
        words.push(start as u32);
        words.extend(lists.values().flatten());
        Ok(Self { count: lists.len(), words: kernels.upload_words(words)? })
    }
}

/// Which keys each query sees.
pub(crate) struct Spans<K: Kernels> {
    /// Each sequence's rows of queries, and of keys.
    pub sequences: Vec<(Range<usize>, Range<usize>)>,
    pub query_rows: usize,
    pub key_rows: usize,
    /// Each query row's first key and the number of its keys, then the same for each key row's
    /// queries, and then the [buckets](crate::models::transformer::pattern::PositionBias::buckets).
    pub words: K::Words,
    /// The distance from the middle bucket to the last.
    pub reach: usize,
}

impl<K: Kernels> Spans<K> {
    pub(super) fn new(
        kernels: &K,
        [queries, keys]: [&Packed; 2],
        is_causal: bool,
        buckets: &[u32],
    ) -> Result<Self> {
        let sequences: Vec<_> = queries.ranges.iter().cloned().zip(keys.ranges.clone()).collect();
        let mut spans = vec![[0; 2]; queries.rows + keys.rows];
        for (own, seen) in &sequences {
            for row in own.clone() {
                spans[row] = [seen.start, if is_causal { row + 1 } else { seen.end } - seen.start];
            }
            for row in seen.clone() {
                let first = if is_causal { row } else { own.start };
                spans[queries.rows + row] = [first, own.end - first];
            }
        }
        let words =
            spans.as_flattened().iter().map(|&word| word as u32).chain(buckets.iter().copied());
        Ok(Self {
            sequences,
            query_rows: queries.rows,
            key_rows: keys.rows,
            words: kernels.upload_words(words.collect())?,
            reach: buckets.len() / 2,
        })
    }

    /// Where the buckets start in the words.
    pub fn buckets_at(&self) -> usize {
        2 * (self.query_rows + self.key_rows)
    }
}
