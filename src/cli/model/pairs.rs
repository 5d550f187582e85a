//! What the commands say of pairs of a query and an item.

use burn_static::{
    Index,
    text::Tokenizer,
    train::{PairOptions, Pairs},
};

pub const HELP: &str = "For a checkpoint: a table or JSON lines of query, item and, optionally, grade and split; or qrels";

/// Options under which an answer may name an item of `index`, or spell its ID.
pub fn answered_by(index: &Index, tokenizer: Option<&Tokenizer>) -> PairOptions {
    match tokenizer {
        Some(tokenizer) => PairOptions::new().text_index(index, tokenizer),
        None => PairOptions::new().index(index),
    }
}

/// Gives the number of pairs whose item the index lacks.
pub fn warn_of_unknown(pairs: &Pairs, index: &Index, fate: &str) -> usize {
    let items = pairs.iter().map(|(_, item)| item);
    let unknown: Vec<_> = items.filter(|item| index.items().find(item).is_none()).collect();
    if let Some(first) = unknown.first() {
        let (count, all) = (unknown.len(), pairs.iter().len());
        eprintln!(
            "warning: {count} of {all} pairs have an unknown item, such as {first:?}, and {fate}"
        );
    }
    unknown.len()
}
