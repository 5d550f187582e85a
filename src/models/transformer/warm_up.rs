//! Runs a model on every shape that it has on a GPU, so that no later search compiles a kernel.

use burn::tensor::{DType, Tensor};
use rand::RngExt;

use super::{
    CheckpointState, Transformer,
    attention::Attention,
    cache::{Block, Cache, Context, KeyValues, Span},
    gpu_beams::Ancestors,
    padded::shape::Shape,
    pattern::{Group, Heads, Pattern, PositionBias},
    tree::ROWS_OF_LOGITS,
};
use crate::{
    DeviceIndex, ModelError,
    device::sizes::{rounded, up_to},
    kernel::log_probs::{self, Wanted},
    models::{
        device_thread,
        dropout::random,
        tensors::{indices, take_rows, zeros},
    },
};

/// Longer prompts would only spend time on attention, which is warmed up by itself.
const PROMPT: usize = 64;

/// The most that one search has.
pub(crate) struct Load {
    pub queries: usize,
    /// In a prompt.
    pub tokens: usize,
    /// In a call of the decoder.
    pub rows: usize,
}

/// One kind of a model's attention layers.
pub(crate) struct AttentionKind {
    pub heads: Heads,
    /// The table of a [`PositionBias`].
    pub bias: Option<Tensor<2>>,
}

pub(crate) fn run(model: &dyn Transformer, on: &DeviceIndex, load: Load) -> Result<(), ModelError> {
    // Piece by piece, so that memory is freed, and a server that is swapping its index goes on.
    let piece = |work: &(dyn Fn() -> Result<(), ModelError> + Sync)| -> Result<(), ModelError> {
        device_thread::run(on.device(), work)?;
        Ok(on.device().sync()?)
    };
    for rows in up_to((load.queries * load.tokens).min(model.most_prompt_rows())) {
        let length = rows.min(PROMPT).min(load.tokens);
        piece(&|| {
            read_prompts(model, rows / length, length);
            Ok(())
        })?;
    }
    for rows in up_to(load.rows) {
        piece(&|| decode(model, on, rows))?;
    }
    let dtype = model.output_layer().weight.dtype();
    for kind in model.attention_kinds() {
        for shape in Shape::all_on_gpu(kind.heads, load.tokens, on.index().max_length()) {
            piece(&|| {
                attend(&kind, shape, dtype, on);
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// They are random, since a start that prompts share is computed once.
fn read_prompts(model: &dyn Transformer, count: usize, length: usize) -> CheckpointState {
    let mut random = random(0, "warm-up", count * length);
    let token = |_| random.random_range(0..model.limits().vocab_size as u32);
    let tokens = Vec::from_iter((0..count * length).map(token));
    model.read_prompts(&Vec::from_iter(tokens.chunks(length)))
}

fn decode(model: &dyn Transformer, on: &DeviceIndex, rows: usize) -> Result<(), ModelError> {
    let (mut state, none) = (read_prompts(model, 1, 1), indices(vec![0; rows], on.device()));
    let mut hidden = state.first.clone();
    // Only a second step has ancestors to reorder.
    for _ in 0..on.index().max_length().min(2) {
        hidden = state.advance_on_gpu(model, none.clone(), none.clone());
    }
    let hidden = take_rows(Tensor::cat(vec![state.first, hidden], 0), 0..rows);
    let logits = model.output_layer().forward(hidden);

    // As an exact search reads them: few rows at a time, and any number of children.
    let logits = if rows <= ROWS_OF_LOGITS {
        logits
    } else {
        zeros([rounded(1, on.device()), logits.dims()[1]], on.device())
    };
    let wanted = [Wanted { row: 0, columns: vec![0; rows] }];
    log_probs::read(on.kernel(), logits, &wanted, true)?;
    Ok(())
}

fn attend(kind: &AttentionKind, shape: Shape, dtype: DType, on: &DeviceIndex) {
    let (Shape { groups, height, length }, heads) = (shape, kind.heads);
    let blank = |rows, count| Tensor::zeros([rows, count * heads.dim], (on.device(), dtype));
    let (keys, mut cache) = (blank(length, heads.key_values), Cache::default());
    cache.push(Block { layers: vec![KeyValues { keys: keys.clone(), values: keys }] });

    let context = Context { spans: vec![Span { block: 0, rows: 0..length }] };
    let group = |at| Group { rows: at * height..(at + 1) * height, context: context.clone() };
    let rows = rounded(groups * height, on.device());
    let pattern = Pattern {
        groups: (0..groups).map(group).collect(),
        positions: vec![0; rows],
        ancestors: Some(Ancestors::new(0, &[], &indices(0..rows, on.device()))),
        ..Pattern::default()
    };
    let mut attention = Attention::new(&cache, &pattern, heads);
    if let Some(table) = kind.bias.clone() {
        attention = attention.with_bias(PositionBias { table, buckets: vec![0; 2 * length] });
    }
    let result = attention.forward(0, blank(rows, heads.queries), None);
    // As the results of several batches are joined.
    _ = Tensor::cat(vec![result.clone(), result], 0);
}
