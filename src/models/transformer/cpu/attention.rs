//! Attention that reads each key and value where it lies in the cache.
//!
//! Vectors run across queries: a panel holds two vectors of them, from the rows of
//! one group and the heads that share their keys. Each key of the context is then read once for the
//! whole panel, and the softmax needs no sum across lanes. A row's few ancestors are taken one by one.

use std::ops::Range;

use pulp::Simd;

use crate::{
    kernel::{
        simd::{Lanes, Vectorised, dispatch, dot},
        team,
    },
    models::transformer::{
        cache::Entry,
        pattern::{Group, Heads, Pattern, PositionBias},
    },
    prefetch::{CACHE_LINE, prefetch},
};

/// The rows of one thread's turn. They fill whole panels at every vector width.
const TURN_ROWS: usize = 32;
/// The keys that one pass over the queries scores. Their sums fill 12 of AVX2's 16 registers.
const KEY_TILE: usize = 6;
/// The elements of the values that one pass over the weights sums. That takes 8 registers.
const VALUE_TILE: usize = 4;
/// The entries of a context that a turn asks for beforehand. Many more would push each other out.
const CONTEXT_AHEAD: usize = 32;

/// One layer of a block.
#[derive(Clone, Copy, Default)]
pub(super) struct Entries<'a> {
    pub keys: &'a [f32],
    pub values: &'a [f32],
}

pub(super) struct Layer<'a> {
    /// By the blocks' numbers.
    pub blocks: &'a [Entries<'a>],
    pub pattern: &'a Pattern,
    pub heads: Heads,
    /// With the values of its table.
    pub bias: Option<(&'a PositionBias, &'a [f32])>,
}

/// One head of one row.
struct Query<'a> {
    row: usize,
    head: usize,
    /// The query, and at the end its result.
    values: &'a mut [f32],
}

/// Some rows of one group, and the queries in them that read some key-value heads.
struct Turn<'a> {
    layer: &'a Layer<'a>,
    group: &'a Group,
    first_row: usize,
    key_heads: Range<usize>,
    /// For each row, the queries that read `key_heads`.
    rows: Vec<&'a mut [f32]>,
}

/// A number for each query of a panel.
type Column<S> = [<S as Simd>::f32s; 2];

impl Layer<'_> {
    /// Replaces each query by its result.
    pub fn attend(&self, queries: &mut [f32]) {
        let (heads, groups) = (self.heads, &self.pattern.groups);
        let threads = team::threads_for(self.cost());
        let pieces: usize = groups.iter().map(|group| group.rows.len().div_ceil(TURN_ROWS)).sum();
        // A few queries are split by heads too, so that each thread has several turns.
        let heads_per_turn = (heads.key_values * pieces / (4 * threads)).max(1);

        let (mut all_rows, mut turns) = (queries.chunks_mut(heads.queries * heads.dim), Vec::new());
        for group in groups {
            for first_row in group.rows.clone().step_by(TURN_ROWS) {
                let height = TURN_ROWS.min(group.rows.end - first_row);
                let mut rest: Vec<_> = all_rows.by_ref().take(height).collect();
                for first in (0..heads.key_values).step_by(heads_per_turn) {
                    let key_heads = first..heads.key_values.min(first + heads_per_turn);
                    let width = key_heads.len() * heads.sharing() * heads.dim;
                    let rows =
                        rest.iter_mut().filter_map(|row| row.split_off_mut(..width)).collect();
                    turns.push(Turn { layer: self, group, first_row, key_heads, rows });
                }
            }
        }
        team::run_all(turns, threads, dispatch);
    }

    /// In multiplications of a matmul.
    fn cost(&self) -> usize {
        let mut keys = 0;
        for Group { rows, context } in &self.pattern.groups {
            // An ancestor costs several keys of the context, as no other row shares the work.
            keys += rows.len() * (context.len() + 8 * self.pattern.path(rows.start).len());
        }
        4 * keys * self.heads.queries * self.heads.dim
    }

    #[inline(always)]
    fn entry(&self, entry: Entry, key_head: usize) -> Entries<'_> {
        let (Heads { key_values, dim, .. }, block) = (self.heads, self.blocks[entry.block]);
        let at = (entry.row * key_values + key_head) * dim;
        Entries { keys: &block.keys[at..][..dim], values: &block.values[at..][..dim] }
    }
}

impl Turn<'_> {
    /// The weights have pushed earlier calls' keys and values out of the caches. Asked for together,
    /// they arrive together.
    fn prefetch(&self) {
        let (Heads { key_values, dim, .. }, layer) = (self.layer.heads, self.layer);
        let rows = self.first_row..self.first_row + self.rows.len();
        let ancestors = rows.flat_map(|row| layer.pattern.path(row)).copied();
        for entry in self.group.context.entries().take(CONTEXT_AHEAD).chain(ancestors) {
            let block = layer.blocks[entry.block];
            let first = (entry.row * key_values + self.key_heads.start) * dim;
            let own = first..first + self.key_heads.len() * dim;
            for at in own.step_by(CACHE_LINE / size_of::<f32>()) {
                prefetch(&block.keys[at]);
                prefetch(&block.values[at]);
            }
        }
    }
}

impl Vectorised for Turn<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        self.prefetch();
        attend_turn(lanes, self);
    }
}

#[inline(always)]
fn attend_turn<S: Simd>(lanes: impl Lanes<Simd = S>, turn: Turn) {
    let Turn { layer, group, first_row, key_heads, mut rows } = turn;
    let (simd, heads) = (lanes.simd(), layer.heads);
    let mut context = Vec::with_capacity(group.context.len());
    let mut queries = Vec::with_capacity(rows.len() * heads.sharing());
    let (mut scores, mut columns) = (Vec::new(), vec![[simd.splat_f32s(0.0); 2]; heads.dim]);
    for key_head in key_heads {
        context.clear();
        context.extend(group.context.entries().map(|entry| layer.entry(entry, key_head)));
        queries.clear();
        for (row, rest) in (first_row..).zip(&mut rows) {
            for head in key_head * heads.sharing()..(key_head + 1) * heads.sharing() {
                let values = rest.split_off_mut(..heads.dim).expect("a row has the turn's heads");
                queries.push(Query { row, head, values });
            }
        }
        for queries in queries.chunks_mut(2 * S::F32_LANES) {
            let (mut seen, mut depth) = (0, 0);
            for query in queries.iter() {
                seen = seen.max(layer.pattern.visible(query.row, context.len()));
                depth = depth.max(layer.pattern.path(query.row).len());
            }
            let mut panel = Panel { simd, layer, key_head, context: &context[..seen], queries };
            scores.clear();
            scores.resize(seen + depth, [simd.splat_f32s(f32::NEG_INFINITY); 2]);

            panel.score_context(&mut columns, &mut scores[..seen]);
            panel.score_each(bytemuck::cast_slice_mut(&mut scores), context.len());
            softmax(lanes, &mut scores);
            panel.sum_context(&scores[..seen], &mut columns);
            panel.sum_ancestors(bytemuck::cast_slice(&scores[seen..]));
        }
    }
}

struct Panel<'a, 'q, S> {
    simd: S,
    layer: &'a Layer<'a>,
    key_head: usize,
    /// As much of the context as any of the queries sees.
    context: &'a [Entries<'a>],
    queries: &'a mut [Query<'q>],
}

impl<S: Simd> Panel<'_, '_, S> {
    const WIDTH: usize = 2 * S::F32_LANES;

    /// `columns` is room for the transposed queries.
    #[inline(always)]
    fn score_context(&self, columns: &mut [Column<S>], scores: &mut [Column<S>]) {
        if self.context.is_empty() {
            return;
        }
        let transposed: &mut [f32] = bytemuck::cast_slice_mut(columns);
        transposed.fill(0.0);
        for (lane, query) in self.queries.iter().enumerate() {
            for (at, value) in query.values.iter().enumerate() {
                transposed[at * Self::WIDTH + lane] = value * self.layer.heads.scale;
            }
        }
        for (entries, scores) in self.context.chunks(KEY_TILE).zip(scores.chunks_mut(KEY_TILE)) {
            // A tile at the edge repeats its last key, and does not store the repeats.
            let keys = std::array::from_fn(|at| entries[at.min(entries.len() - 1)].keys);
            let tile = dot_tile(self.simd, columns, keys);
            scores.copy_from_slice(&tile[..scores.len()]);
        }
    }

    /// What differs between the queries: the causal mask, the ancestors and the position bias.
    #[inline(always)]
    fn score_each(&self, scores: &mut [f32], context_length: usize) {
        let (layer, seen) = (self.layer, self.context.len());
        for (lane, query) in self.queries.iter().enumerate() {
            let (visible, path) =
                (layer.pattern.visible(query.row, seen), layer.pattern.path(query.row));
            for key in visible..seen {
                scores[key * Self::WIDTH + lane] = f32::NEG_INFINITY;
            }
            for (depth, &entry) in path.iter().enumerate() {
                let score = dot(self.simd, query.values, layer.entry(entry, self.key_head).keys);
                scores[(seen + depth) * Self::WIDTH + lane] = score * layer.heads.scale;
            }
            let Some((bias, table)) = layer.bias else { continue };
            let position = layer.pattern.positions[query.row];
            let term = |key| table[bias.bucket(position, key) * layer.heads.queries + query.head];
            for key in 0..visible {
                scores[key * Self::WIDTH + lane] += term(key);
            }
            for depth in 0..path.len() {
                scores[(seen + depth) * Self::WIDTH + lane] += term(context_length + depth);
            }
        }
    }

    /// `columns` is room for the transposed results.
    #[inline(always)]
    fn sum_context(&mut self, weights: &[Column<S>], columns: &mut [Column<S>]) {
        if self.context.is_empty() {
            self.queries.iter_mut().for_each(|query| query.values.fill(0.0));
            return;
        }
        let (tiles, rest) = columns.as_chunks_mut::<VALUE_TILE>();
        for (at, tile) in tiles.iter_mut().enumerate() {
            *tile = self.value_tile(weights, at * VALUE_TILE);
        }
        for (at, column) in rest.iter_mut().enumerate() {
            [*column] = self.value_tile(weights, tiles.len() * VALUE_TILE + at);
        }
        let transposed: &[f32] = bytemuck::cast_slice(columns);
        for (lane, query) in self.queries.iter_mut().enumerate() {
            for (at, result) in query.values.iter_mut().enumerate() {
                *result = transposed[at * Self::WIDTH + lane];
            }
        }
    }

    /// The weighted sums of `N` elements of the context's values, from element `first` on.
    #[inline(always)]
    fn value_tile<const N: usize>(&self, weights: &[Column<S>], first: usize) -> [Column<S>; N] {
        let simd = self.simd;
        let mut sums = [[simd.splat_f32s(0.0); 2]; N];
        for (entry, weights) in self.context.iter().zip(weights) {
            for (sums, &value) in sums.iter_mut().zip(&entry.values[first..first + N]) {
                let value = simd.splat_f32s(value);
                sums[0] = simd.mul_add_e_f32s(value, weights[0], sums[0]);
                sums[1] = simd.mul_add_e_f32s(value, weights[1], sums[1]);
            }
        }
        sums
    }

    #[inline(always)]
    fn sum_ancestors(&mut self, weights: &[f32]) {
        for (lane, query) in self.queries.iter_mut().enumerate() {
            for (depth, &entry) in self.layer.pattern.path(query.row).iter().enumerate() {
                let weight = weights[depth * Self::WIDTH + lane];
                let values = self.layer.entry(entry, self.key_head).values;
                for (result, value) in query.values.iter_mut().zip(values) {
                    *result += weight * value;
                }
            }
        }
    }
}

/// The dot product of each of `keys` with each lane of `columns`.
#[inline(always)]
fn dot_tile<S: Simd>(
    simd: S,
    columns: &[Column<S>],
    keys: [&[f32]; KEY_TILE],
) -> [Column<S>; KEY_TILE] {
    let [a, b, c, d, e, f] = keys;
    let mut sums = [[simd.splat_f32s(0.0); 2]; KEY_TILE];
    let inputs = columns.iter().zip(a).zip(b).zip(c).zip(d).zip(e).zip(f);
    for ((((((column, a), b), c), d), e), f) in inputs {
        for (sums, &key) in sums.iter_mut().zip([a, b, c, d, e, f]) {
            let key = simd.splat_f32s(key);
            for (sum, &x) in sums.iter_mut().zip(column) {
                *sum = simd.mul_add_e_f32s(key, x, *sum);
            }
        }
    }
    sums
}

/// The softmax of each lane. A lane without a query may become NaN, which stays in that lane.
#[inline(always)]
fn softmax<S: Simd>(lanes: impl Lanes<Simd = S>, scores: &mut [Column<S>]) {
    /// Weights below `e` to this power change no sum, and as denormal numbers they would be slow.
    const LOWEST: f32 = -60.0;

    let simd = lanes.simd();
    let (zero, lowest) = (simd.splat_f32s(0.0), simd.splat_f32s(LOWEST));
    for half in 0..2 {
        let mut top = simd.splat_f32s(f32::NEG_INFINITY);
        for score in scores.iter() {
            top = simd.max_f32s(top, score[half]);
        }
        let mut sum = zero;
        for score in scores.iter_mut() {
            let power = simd.sub_f32s(score[half], top);
            // Multiplying by zero keeps a NaN, which `exp` and `max` may drop.
            let carried = simd.mul_f32s(simd.max_f32s(lowest, power), zero);
            let weight = lanes.add_exp(carried, power);
            score[half] = simd.select_f32s(simd.less_than_f32s(power, lowest), zero, weight);
            sum = simd.add_f32s(sum, score[half]);
        }
        let factor = simd.div_f32s(simd.splat_f32s(1.0), sum);
        for score in scores.iter_mut() {
            score[half] = simd.mul_f32s(score[half], factor);
        }
    }
}
