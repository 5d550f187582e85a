//! The most memory that a search of a network on tensors can take.

use super::Operations;
use crate::{
    models::transformer::{Network, cache::Entry, layers::Stack},
    retrieve::Load,
};

/// The most rows of a decoder's call over prompts. More would take more memory, and be no faster.
pub(super) const MOST_PROMPT_ROWS: usize = 512;
const FLOAT: usize = size_of::<f32>();

/// What a token takes in the cache.
pub(super) fn bytes_per_token(network: &Network) -> usize {
    network.decoder.layers.len() * network.decoder.heads.entry_width() * FLOAT
}

/// For prompts of these `lengths`, and IDs of up to `levels`.
pub(super) fn search_bytes<O: Operations>(
    network: &Network,
    lengths: &[usize],
    load: Load,
    levels: usize,
) -> usize {
    let (prompt_tokens, prefixes) = (lengths.iter().sum::<usize>(), lengths.len() * load.prefixes);
    let cache = (prompt_tokens + prefixes) * bytes_per_token(network);
    // Each prefix lists its ancestors, and a call has a few copies of its own rows' lists.
    let paths = (prefixes + 3 * load.rows) * levels * size_of::<Entry>();

    let (reader, prompt_rows) = match &network.encoder {
        Some(encoder) => (&encoder.stack, prompt_tokens),
        None => (&network.decoder, prompt_tokens.min(MOST_PROMPT_ROWS)),
    };
    let mut reading = prompt_rows * bytes_per_row(reader);
    let mut decoding = load.rows * bytes_per_row(&network.decoder);
    if O::STORES_SCORES {
        let (longest, heads) = (lengths.iter().copied().max().unwrap_or(0), network.decoder.heads);
        // A row's scores, their mask, their softmax and what leads to it.
        let per_key = 5 * heads.queries * FLOAT;
        let gathered = 3 * (prompt_tokens + prefixes) * heads.entry_width() * FLOAT;
        reading += prompt_rows * longest * per_key + gathered;
        decoding += load.rows * (longest + load.prefixes) * per_key + gathered;
        decoding += 3 * load.rows * network.output.outputs() * FLOAT;
    }
    cache + paths + reading.max(decoding)
}

/// What one row's activations take within a layer. An operand and its result exist at once.
fn bytes_per_row(stack: &Stack) -> usize {
    let Some(layer) = stack.layers.first() else { return 0 };
    let (attention, dense) = (&layer.attention, &layer.feed_forward);
    let widths = 2 * attention.output.outputs()
        + attention.query.outputs()
        + stack.heads.entry_width()
        + dense.gate.outputs();
    2 * widths * FLOAT
}
