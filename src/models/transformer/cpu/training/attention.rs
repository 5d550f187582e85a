//! Attention within packed sequences. A thread takes a sequence, and its queries one at a time. No
//! score is kept: the backward pass computes each again.

use std::ops::Range;

use super::{CpuKernels, add, loss::Softmax};
use crate::{
    kernel::{
        dropout::KEYS_PER_QUERY,
        simd::{Lanes, Vectorised, dispatch, dot},
        team,
    },
    models::transformer::training::kernels::{Attending, Projected},
    pages,
};

#[derive(Clone, Copy)]
struct Layer<'a> {
    attending: &'a Attending<'a, CpuKernels>,
    heads: &'a Projected<CpuKernels>,
}

/// One head of one row, and what it reads.
struct Query {
    row: usize,
    head: usize,
    /// Its elements among those of all queries.
    elements: Range<usize>,
    key_rows: Range<usize>,
    /// Where its keys and values start in their rows.
    column: usize,
}

impl Layer<'_> {
    fn query_width(self) -> usize {
        self.attending.heads.queries * self.attending.heads.dim
    }

    fn key_width(self) -> usize {
        self.attending.heads.key_values * self.attending.heads.dim
    }

    fn threads(self) -> usize {
        let pairs = self.attending.spans.sequences.iter().map(|(own, seen)| own.len() * seen.len());
        team::threads_for(pairs.sum::<usize>() * self.query_width())
    }

    /// Head by head, so that its keys stay in the cache.
    fn queries(self, rows: Range<usize>) -> impl Iterator<Item = Query> {
        let Attending { spans, heads, .. } = self.attending;
        (0..heads.queries).flat_map(move |head| {
            rows.clone().map(move |row| {
                let [first, count] = [0, 1].map(|at| spans.words[2 * row + at] as usize);
                let (start, column) =
                    ((row * heads.queries + head) * heads.dim, head / heads.sharing() * heads.dim);
                Query {
                    row,
                    head,
                    elements: start..start + heads.dim,
                    key_rows: first..first + count,
                    column,
                }
            })
        })
    }

    /// The query's part of a row of keys or values.
    #[inline(always)]
    fn part(self, query: &Query, row: usize) -> Range<usize> {
        let start = row * self.key_width() + query.column;
        start..start + self.attending.heads.dim
    }

    #[inline(always)]
    fn bias_place(self, query: &Query, key_row: usize) -> usize {
        let spans = self.attending.spans;
        let distance = (spans.reach + key_row).saturating_sub(query.row).min(2 * spans.reach);
        spans.words[spans.buckets_at() + distance] as usize * self.attending.heads.queries
            + query.head
    }

    /// The dropout's factor on the weight of the query's `key`-th key.
    #[inline(always)]
    fn kept(self, query: &Query, key: usize) -> f32 {
        let number = query.row * self.attending.heads.queries + query.head;
        self.attending.mask.factor_of(number * KEYS_PER_QUERY as usize + key)
    }

    /// The softmax of the query's scores.
    #[inline(always)]
    fn weigh(self, lanes: impl Lanes, query: &Query, weights: &mut Vec<f32>) {
        let own = &self.heads.queries[query.elements.clone()];
        weights.clear();
        for row in query.key_rows.clone() {
            let bias = self.attending.bias.map_or(0.0, |bias| bias[self.bias_place(query, row)]);
            let product = dot(lanes.simd(), own, &self.heads.keys[self.part(query, row)]);
            weights.push(product * self.attending.heads.scale + bias);
        }
        Softmax { logits: weights, factor: 1.0 }.run(lanes);
    }
}

pub(super) fn forward(
    attending: &Attending<CpuKernels>,
    heads: &Projected<CpuKernels>,
) -> Vec<f32> {
    let (layer, mut output) = (Layer { attending, heads }, pages::zeros(heads.queries.len()));
    let (mut rest, mut turns) = (&mut output[..], Vec::new());
    for (rows, _) in &attending.spans.sequences {
        let output = cut(&mut rest, rows.len() * layer.query_width());
        turns.push(Forward { layer, rows: rows.clone(), output });
    }
    team::run_all(turns, layer.threads(), dispatch);
    output
}

fn cut<'a>(rest: &mut &'a mut [f32], length: usize) -> &'a mut [f32] {
    rest.split_off_mut(..length).expect("the sequences lie one after the other")
}

struct Forward<'a> {
    layer: Layer<'a>,
    rows: Range<usize>,
    output: &'a mut [f32],
}

impl Vectorised for Forward<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        let Self { layer, rows, output } = self;
        let (before, mut weights) = (rows.start * layer.query_width(), Vec::new());
        for query in layer.queries(rows) {
            layer.weigh(lanes, &query, &mut weights);
            let output = &mut output[query.elements.start - before..query.elements.end - before];
            for (key, (weight, row)) in weights.iter().zip(query.key_rows.clone()).enumerate() {
                add(
                    output,
                    weight * layer.kept(&query, key),
                    &layer.heads.values[layer.part(&query, row)],
                );
            }
        }
    }
}

/// `of_bias` is empty unless the bias is trained.
pub(super) fn back(
    attending: &Attending<CpuKernels>,
    heads: &Projected<CpuKernels>,
    gradient: &[f32],
    mut of_bias: &mut [f32],
) -> Projected<CpuKernels> {
    let (layer, biases) = (Layer { attending, heads }, of_bias.len() / attending.spans.query_rows);
    let [mut queries, mut keys, mut values] =
        [&heads.queries, &heads.keys, &heads.values].map(|it| pages::zeros(it.len()));
    let (mut of_queries, mut of_keys, mut of_values) =
        (&mut queries[..], &mut keys[..], &mut values[..]);
    let mut turns = Vec::new();
    for (rows, seen) in &attending.spans.sequences {
        turns.push(Back {
            layer,
            rows: rows.clone(),
            gradient,
            of_queries: cut(&mut of_queries, rows.len() * layer.query_width()),
            of_keys: cut(&mut of_keys, seen.len() * layer.key_width()),
            of_values: cut(&mut of_values, seen.len() * layer.key_width()),
            of_bias: cut(&mut of_bias, rows.len() * biases),
        });
    }
    team::run_all(turns, layer.threads(), dispatch);
    Projected { queries, keys, values }
}

/// The gradients that it writes are those of one sequence.
struct Back<'a> {
    layer: Layer<'a>,
    rows: Range<usize>,
    gradient: &'a [f32],
    of_queries: &'a mut [f32],
    of_keys: &'a mut [f32],
    of_values: &'a mut [f32],
    of_bias: &'a mut [f32],
}

impl Vectorised for Back<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        let Self { layer, rows, gradient, of_queries, of_keys, of_values, of_bias } = self;
        let Projected { queries, keys, values } = layer.heads;
        let (before, scale) = (rows.start * layer.query_width(), layer.attending.heads.scale);
        let (mut weights, mut of_weights) = (Vec::new(), Vec::new());
        for query in layer.queries(rows.clone()) {
            layer.weigh(lanes, &query, &mut weights);
            let (own, gradient) =
                (&queries[query.elements.clone()], &gradient[query.elements.clone()]);
            of_weights.clear();
            for (key, row) in query.key_rows.clone().enumerate() {
                let kept = layer.kept(&query, key);
                of_weights
                    .push(dot(lanes.simd(), gradient, &values[layer.part(&query, row)]) * kept);
                add(&mut of_values[layer.part(&query, key)], weights[key] * kept, gradient);
            }
            let mean = dot(lanes.simd(), &weights, &of_weights);
            let of_query =
                &mut of_queries[query.elements.start - before..query.elements.end - before];
            let biases = of_bias.len() / rows.len();
            for (key, row) in query.key_rows.clone().enumerate() {
                let of_score = weights[key] * (of_weights[key] - mean);
                add(of_query, of_score * scale, &keys[layer.part(&query, row)]);
                add(&mut of_keys[layer.part(&query, key)], of_score * scale, own);
                if biases > 0 {
                    of_bias[(query.row - rows.start) * biases + layer.bias_place(&query, row)] +=
                        of_score;
                }
            }
        }
    }
}
