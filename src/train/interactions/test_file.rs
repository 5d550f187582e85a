//! The layout of a test file: a history and a target, whatever else a row has.

use super::{
    InteractionOptions,
    layout::{Chosen, ItemCells, Layout},
    unread,
};
use crate::{
    table::{ReadError, Sample},
    train::known::Known,
};

pub(super) fn find(
    known: Known,
    chosen: Chosen,
    options: &InteractionOptions,
) -> Result<Layout, ReadError> {
    let sample = known.sample;
    let mut layout = match (chosen.history, chosen.item) {
        _ if sample.has_header() => Layout::by_header(known, chosen)?,
        (Some(history), Some(target)) => {
            Layout::new(chosen.user, ItemCells::Window { history, target })
        }
        _ => return Err(refusal(sample)),
    };
    if !matches!(layout.items, ItemCells::Window { history, target } if history != target) {
        return Err(refusal(sample));
    }
    layout.session = None;
    layout.warnings.extend(unread::warnings(&layout, known, options));
    Ok(layout)
}

fn refusal(sample: &Sample) -> ReadError {
    let columns = sample.header.describe(sample.width);
    ReadError::columns(format!(
        "found no history and target on each row ({columns}): give --history-column and \
         --item-column, or read a log with --interactions"
    ))
}
